"""JSON Lines. Only the vectors' text is replaced, so everything else stays to the letter."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gpujl.formats import text
from gpujl.formats.base import Options, Output, plain_suffix
from gpujl.formats.json_records import JsonRecords, Survey, opens_json


class JsonLines(JsonRecords):
    name = "jsonl"
    suffixes = (".jsonl", ".json", ".ndjson")

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        """A whole value on the first line, and a second line; or a first line too long to tell."""
        first, *more = text.head_lines(head)[:2] or [""]
        if not opens_json(first) or not more:
            return False
        try:
            return json.loads(first) is not None
        except (ValueError, RecursionError):  # Damage, if the next line opens as this one does.
            return first.rstrip().endswith("}") and more[0].startswith("{")

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        survey = Survey(self.texts(), ())
        self.declare(
            survey, *self.choose_in_table(survey.names, survey.found, survey.spreads, "key")
        )

    def texts(self) -> Iterator[tuple[str, str]]:
        return ((f"line {number}", line) for number, line in self.filled_lines())

    @classmethod
    def write(cls, file: BinaryIO, source: "JsonLines", output: Output) -> None:
        """A name that says JSON gets an array, unless the input's name said so too."""
        as_array = plain_suffix(output.path) == ".json" != source.suffix
        for number, line in enumerate(source.written(output)):
            lead = (",\n" if number else "[\n") if as_array else ""
            file.write(text.encode(lead + line + "\n" * (not as_array)))
        file.write(b"\n]\n" * as_array)
