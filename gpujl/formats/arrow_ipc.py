"""Arrow IPC, as a file (Feather) or as a stream."""

import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from gpujl.arrays.layout import spans
from gpujl.formats.arrow_paths import arrow
from gpujl.formats.base import Options, Output
from gpujl.formats.columnar import Columnar, faults


class ArrowIpc(Columnar):
    name = "arrow"
    suffixes = (".arrow", ".arrows", ".feather", ".ipc")

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return head.startswith((b"ARROW1", b"\xff\xff\xff\xff"))

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        with open(path, "rb") as file:
            self.kind = "file" if file.read(6) == b"ARROW1" else "stream"
        with faults(), arrow().OSFile(str(path)) as file:
            schema = self._reader(file).schema
        self.declare(schema)

    def _reader(self, file: Any) -> Any:
        return getattr(arrow("ipc"), f"open_{self.kind}")(file)

    def batches(self, rows: int, columns: list[str] | None = None) -> Iterator[Any]:
        """A batch may be of any size, so the file is mapped, and its pages are given back."""
        with faults(), open(self.path, "rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            reader = self._reader(content := arrow().BufferReader(arrow().py_buffer(mapped)))
            count = None if self.kind == "stream" else reader.num_record_batches
            for number, whole in enumerate(
                reader if count is None else map(reader.get_batch, range(count))
            ):
                whole.validate()
                start = self.position if number else 0
                end = content.tell() if count is None else len(mapped) * (number + 1) // count
                for part in spans(len(whole), rows):
                    (batch := whole[part]).validate(
                        full=True
                    )  # Its offsets come straight from the file.
                    self.position = start + (end - start) * part.stop // len(whole)
                    yield batch
                    if hasattr(mapped, "madvise"):
                        mapped.madvise(mmap.MADV_DONTNEED)

    @classmethod
    def write(cls, file: BinaryIO, source: "ArrowIpc", output: Output) -> None:
        schema, batches = source.projected(output)
        with getattr(arrow("ipc"), f"new_{source.kind}")(file, schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
