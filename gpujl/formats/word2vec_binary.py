"""word2vec's binary form: a header line, then each token, a space, and float32 values."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl.formats import text
from gpujl.formats.base import (
    Chunk,
    Format,
    FormatError,
    Options,
    Output,
    the_dtype,
)
from gpujl.formats.word2vec_text import read_header, token_column

MAX_TOKEN = 2**20


class Word2VecBinary(Format):
    name = "word2vec-binary"
    suffixes = (".bin",)
    streams = True
    rows: int

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return re.match(rb"\d+ \d+ ?\r?\n", head) is not None

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        self.single_key(np.dtype("<f4"))
        self.fields = ["token"]
        with self.content() as file:
            line = file.readline(100)
        if (header := read_header(line.decode("latin-1"))) is None:
            raise FormatError("it does not open with a count and a width")
        self.rows, self.width = header[0], text.checked_width(header[1])

    def _records(self) -> Iterator[tuple[bytes, bytes]]:
        size, buffer, at = 4 * self.width, b"", 0
        with self.content() as file:
            file.readline()
            for row in range(self.rows):
                if len(buffer) - at <= MAX_TOKEN + size:
                    buffer, at = buffer[at:] + file.read(8 * (MAX_TOKEN + size)), 0
                space = buffer.find(b" ", at, at + MAX_TOKEN)
                if space < 0 and len(buffer) - at > MAX_TOKEN:
                    raise FormatError(
                        f"the token of row {row + 1} is longer than {MAX_TOKEN:,} bytes"
                    )
                if space < 0 or space + 1 + size > len(buffer):
                    raise FormatError(
                        f"it is truncated: its header gives {self.rows} vectors, but it holds {row}"
                    )
                yield buffer[at:space].removeprefix(b"\n"), buffer[space + 1 : space + 1 + size]
                at = space + 1 + size
            if (buffer[at:] + file.read(100)).strip(b"\r\n"):
                raise FormatError(
                    f"it holds more than the {self.rows} x {self.width} values of its header"
                )

    def chunks(self) -> Iterator[Chunk]:
        for batch in text.batches(self._records(), lambda record: len(record[0]) + len(record[1])):
            tokens, values = zip(*batch, strict=True)
            yield Chunk(
                {"vector": np.frombuffer(b"".join(values), "<f4").reshape(-1, self.width)},
                list(tokens),
            )

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        return {"token": token_column(chunk.rest), "vector": None}

    @classmethod
    def write(cls, file: BinaryIO, source: "Word2VecBinary", output: Output) -> None:
        the_dtype(output, cls.name, ["float32"])
        file.write(b"%d %d\n" % (source.rows, output.width))
        for chunk in output.chunks:
            rows = zip(chunk.rest, chunk.only().astype("<f4"), strict=True)
            file.write(b"".join(b"%s %s\n" % (token, row.tobytes()) for token, row in rows))
