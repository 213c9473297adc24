"""JSON Lines. Only the vectors' text is replaced, so everything else stays to the letter."""

import json
import re
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl.formats import text
from gpujl.formats.base import Chunk, Format, FormatError, Options, Output

MAX_NESTING = 200
_SAMPLE = 100
_DECODER = json.JSONDecoder()
_STRING = r'"(?:[^"\\]++|\\.)*+"'
_KEY = re.compile(rf"\s*({_STRING})\s*:\s*")
_AFTER = re.compile(r"\s*([,}])")
_FLAT_LIST = re.compile(r'\[[^][{}"]*+\]')
Spans = dict[str, slice]  # Where each top-level value lies in its line.


def _spans(number: int, line: str, skipped: Any = ()) -> Spans:
    """Flat lists under the keys in ``skipped`` are left for the parser of numbers to check."""
    if line.count("[") + line.count("{") > MAX_NESTING:
        brackets = re.findall(r"[][{}]", re.sub(_STRING, "", line))
        if max(accumulate(1 if b in "[{" else -1 for b in brackets), default=0) > MAX_NESTING:
            raise FormatError(f"line {number} is nested deeper than {MAX_NESTING} levels")
    at = len(line) - len(line.lstrip(" \t\ufeff"))
    if _FLAT_LIST.fullmatch(line, at):
        return {"vector": slice(at, len(line))}
    if line[at:] in ("null", "{}"):
        return {}
    spans: Spans = {}
    mark, at = line[at].replace("{", ",") if line[at] != "," else "", at + 1
    try:
        while mark == "," and (key := _KEY.match(line, at)):
            name, start = json.loads(key[1]), key.end()
            flat = _FLAT_LIST.match(line, start) if skipped is None or name in skipped else None
            end = flat.end() if flat else _DECODER.raw_decode(line, start)[1]
            if name in spans:
                raise FormatError(f"line {number} has the key {name!r} twice")
            spans[name], after = slice(start, end), _AFTER.match(line, end)
            mark, at = (after[1], after.end()) if after else ("", end)
    except json.JSONDecodeError as error:
        at, mark = error.pos, ""
    if mark != "}" or at < len(line):
        hint = ""
        if line.lstrip().startswith("["):
            hint = "; for one JSON array, convert it with `jq -c '.[]'`"
        elif re.search("[\udc80-\udcff]", line):
            hint = "; it is not UTF-8, so name its code page with --encoding"
        raise FormatError(
            f"line {number} is not one whole JSON object: it breaks at column {at + 1}, "
            f"{line[at : at + 20]!r}{hint}"
        )
    return spans


class JsonLines(Format):
    name = "jsonl"
    suffixes = (".jsonl", ".json", ".ndjson")
    gzips = True

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return any(line.lstrip().startswith(("{", "[")) for line in text.head_lines(head)[:1])

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        seen: dict[str, list[int]] = {}
        for count, (number, line) in enumerate(text.filled_lines(path, options.encoding)):
            for name, span in _spans(number, line, None).items():
                first = line[span][1:].partition(",")[0].rstrip("]")
                if line[span.start] == "[" and (text.is_numeral(first) or name in options.keys):
                    seen.setdefault(name, []).append(line.count(",", span.start, span.stop) + 1)
            if count >= _SAMPLE and seen and seen.keys() >= set(options.keys):
                break
        if not seen:
            raise FormatError("no row has a vector: no top-level key holds a list of numbers")
        self.dtypes = dict.fromkeys(self.choose_among(seen, "key"), np.dtype(options.text_dtype))
        text.checked_width(self.width)

    def _values(self, number: int, line: str, spans: Spans, key: str) -> str | None:
        if key not in spans:
            for name in spans:
                if name.strip().lower() == key.lower():
                    raise FormatError(
                        f"line {number} has the key {name!r}, where others have {key!r}"
                    )
            return None
        value = line[spans[key]]
        if value[0] != "[" and value != "null":
            raise FormatError(f"line {number} has {value[:40]} where a list of numbers belongs")
        return None if value == "null" else value[1:-1]

    def chunks(self) -> Iterator[Chunk]:
        lines = text.filled_lines(self.path, self.options.encoding)
        for batch in text.batches(lines, lambda item: len(item[1]) + self.width):
            records = [(number, line, _spans(number, line, self.dtypes)) for number, line in batch]
            chunk = Chunk({}, records)
            for key, dtype in self.dtypes.items():
                rows = [(record[0], self._values(*record, key)) for record in records]
                chunk.vectors[key], chunk.nulls[key] = text.parse_rows(rows, self.width, dtype, ",")
            yield chunk

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        names = dict.fromkeys(
            [*(name for _, _, spans in chunk.rest for name in spans), *self.dtypes]
        )
        return {
            name: None
            if name in self.dtypes
            else [
                json.loads(line[spans[name]]) if name in spans else None
                for _, line, spans in chunk.rest
            ]
            for name in names
        }

    @classmethod
    def write(cls, file: BinaryIO, source: "JsonLines", output: Output) -> None:
        for chunk in output.chunks:
            rows = {key: list(text.format_rows(y, ", ")) for key, y in chunk.vectors.items()}
            for i, (_, line, spans) in enumerate(chunk.rest):
                for key in reversed(spans):
                    if key in rows and not chunk.nulls[key][i]:
                        values = rows[key][i].replace("nan", "NaN").replace("inf", "Infinity")
                        line = f"{line[: spans[key].start]}[{values}]{line[spans[key].stop :]}"
                file.write(text.encode(line + "\n"))
