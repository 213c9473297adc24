"""Arrow IPC, as a file (Feather) or as a stream."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from gpujl.formats.base import Options, Output
from gpujl.formats.columnar import Columnar, arrow, faults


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
        with faults(), arrow().OSFile(str(self.path)) as file:
            reader = self._reader(file)
            for batch in (
                reader
                if self.kind == "stream"
                else map(reader.get_batch, range(reader.num_record_batches))
            ):
                batch.validate(full=True)  # Its offsets come straight from the file.
                yield batch

    @classmethod
    def write(cls, file: BinaryIO, source: "ArrowIpc", output: Output) -> None:
        schema, batches = source.projected(output)
        with getattr(arrow("ipc"), f"new_{source.kind}")(file, schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
