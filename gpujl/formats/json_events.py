"""A JSON document as a stream of ijson's events, in bounded memory."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import ijson

from gpujl.formats import text
from gpujl.formats.errors import FormatError
from gpujl.formats.json_records import MAX_NESTING, Path

_KEPT, _KEPT_SCALARS, _KEPT_IN_ALL = 32, 4096, 2**18
_OPEN, _CLOSE = ("start_map", "start_array"), ("end_map", "end_array")


@dataclass
class Outline:
    """A value, with only the first members of each object and array."""

    kind: str  # ijson's event, or "vector" for a list of numbers.
    count: int = 0
    members: dict[str, "Outline"] = field(default_factory=dict)
    leading: int = 0  # Numbers at the start of an array, which are not among its members.


class _Reader:
    """The text as a file for ijson, which would hold a value of any length."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self.pieces, self.unmarked = pieces, 0  # Bytes since a value last began.

    def read(self, size: int) -> bytes:
        piece = text.encode(next(self.pieces, "")) if size else b""
        self.unmarked += len(piece)
        if self.unmarked > text.MAX_LINE + 2**20:
            raise text.TooLong(f"one of its values is longer than {text.MAX_LINE:,} characters")
        return piece

    def events(self) -> Iterator[tuple[str, Any]]:
        try:
            yield from ijson.basic_parse(self)
        except FormatError:
            raise
        except (ijson.JSONError, ValueError, ArithmeticError) as error:
            cause = (
                error.args[0].decode(errors="replace")
                if error.args and isinstance(error.args[0], bytes)
                else str(error)
            )
            hint = "; name its code page with --encoding" * ("utf" in cause.lower())
            hint += "; JSON has no NaN, so save it as JSON Lines" * (
                "NaN" in cause or "Infinity" in cause
            )
            raise FormatError(
                f"it is not valid JSON, or is cut short ({' '.join(cause.split())[:120]}){hint}"
            ) from None
        finally:
            self.pieces = iter(())  # This closes the file, even if ijson keeps the reader.


class Events:
    def __init__(self, pieces: Iterator[str]) -> None:
        self._reader, self._kept = _Reader(pieces), 0
        self.stream = self._reader.events()

    def members(self, opening: str) -> Iterator[tuple[str, str, Any]]:
        """The name and first event of each member, whose other events the caller must take."""
        for number, (event, value) in enumerate(self.stream):
            if event in _CLOSE:
                return
            self._reader.unmarked = 0
            yield (
                (value, *next(self.stream))
                if opening == "start_map"
                else (str(number), event, value)
            )

    def outline(self, event: str, value: Any, depth: int = 0) -> Outline:
        if event == "string" and text.is_list(value):
            return Outline("vector", (text.list_values(value) or "").count(",") + 1)
        if event not in _OPEN:
            return Outline(event)
        if depth >= MAX_NESTING:
            raise FormatError(f"it is nested deeper than {MAX_NESTING} levels")
        result = Outline(event)
        for name, inner, item in self.members(event):
            result.count += 1
            if inner == "number" and event == "start_array" and result.leading == result.count - 1:
                result.leading += 1
                continue
            member = self.outline(inner, item, depth + 1)
            room = (
                2
                if self._kept > _KEPT_IN_ALL
                else _KEPT
                if inner in _OPEN and depth
                else _KEPT_SCALARS
            )
            if len(result.members) < room:
                result.members[name], self._kept = member, self._kept + 1
        return Outline("vector", result.count) if result.leading == result.count > 0 else result

    def copy(
        self, event: str, value: Any, put: Callable[[str], object] | None, whole: bool
    ) -> None:
        """Give a value's text to ``put``, if any. Only one that is held ``whole`` has a limit."""
        depth, lead = 0, ""
        while True:
            self._reader.unmarked *= whole
            depth += (event in _OPEN) - (event in _CLOSE)
            if put is None:
                pass
            elif event == "number":
                put(lead + str(value))
            elif event in _CLOSE:
                put("}]"[event == "end_array"])
            elif event in _OPEN:
                put(lead + "{["[event == "start_array"])
            else:
                put(lead + json.dumps(value, ensure_ascii=False) + ": " * (event == "map_key"))
            if depth == 0:
                return
            lead = "" if event in _OPEN or event == "map_key" else ", "
            event, value = next(self.stream)

    def text(self, event: str, value: Any) -> str:
        parts: list[str] = []

        def put(part: str) -> None:
            if len(parts) > 4 * text.MAX_TEXT_WIDTH:
                raise text.TooLong(f"one of its records has more than {len(parts) - 1:,} values")
            parts.append(part)

        self.copy(event, value, put, True)
        return "".join(parts)

    def rows(self, path: Path) -> Iterator[tuple[str, str]]:
        """The name and text of each member of the object or array at ``path``."""
        event, _ = next(self.stream)
        for step in path:
            for name, inner, item in self.members(event):
                if name == step:
                    event = inner
                    break
                self.copy(inner, item, None, False)
        return ((name, self.text(*first)) for name, *first in self.members(event))

    def rewrite(
        self,
        put: Callable[[str], object],
        rows: dict[Path, Iterator[str]],
        path: Path = (),
        first: Any = None,
    ) -> None:
        """Copy the document, with new members for the objects and arrays at some paths."""
        event, value = first or next(self.stream)
        if not any(other[: len(path)] == path for other in rows):
            return self.copy(event, value, put, False)
        put("{["[event == "start_array"])
        for number, (name, *inner) in enumerate(self.members(event)):
            key = json.dumps(name, ensure_ascii=False) + ": " if event == "start_map" else ""
            if path not in rows:
                put(",\n" * (number > 0) + key)
                self.rewrite(put, rows, (*path, name), inner)
                continue
            self.copy(inner[0], inner[1], None, False)
            if (new := next(rows[path], None)) is not None:
                put(",\n" * (number > 0) + key + new)
        put("}]"[event == "start_array"])
