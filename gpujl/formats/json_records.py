"""The text of JSON records: where the vectors lie in each, and replacing only those.

A path leads through objects by key, and through arrays by position, or by ``*`` for every element.
"""

import json
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from gpujl.formats import candidates, text
from gpujl.formats.base import Chunk, Format, Output
from gpujl.formats.candidates import Candidate, Spread, Spreads
from gpujl.formats.errors import FormatError

MAX_NESTING = 200
_SAMPLE, _SAMPLE_CHARACTERS = 100, 2**22
_DECODER = json.JSONDecoder()
_STRING = r'"(?:[^"\\]++|\\.)*+"'
_KEY, _SPACE = re.compile(rf"({_STRING})\s*:\s*"), re.compile(r"[\s\ufeff]*")
_NUMBERS = re.compile(r"\[\s*[-\dNI]")
_BASE64 = re.compile(r'"[A-Za-z0-9+/]{16,}=*"')
Path = tuple[str, ...]
Wanted = dict[str, Any] | None  # The steps to follow, as a tree. None is all.


class Node(NamedTuple):
    start: int
    stop: int
    members: "dict[str, Node] | None" = None  # Of an object or array that was entered.
    key_start: int = 0


class Record(NamedTuple):
    where: str
    text: str
    root: Node


def opens_json(line: str) -> bool:
    """A table's row may open with a list too, in brackets or in braces."""
    return re.match(r'\s*(?:\{\s*(?:["}]|$)|\[(?![^][{"]*\]\s*\S))', line) is not None


def _skip(line: str, at: int) -> int:
    return at if line[at : at + 1] > " " and at else (_SPACE.match(line, at) or [""]).end()  # type: ignore[union-attr]


def _value_end(line: str, at: int, depth: int) -> int:
    try:
        end = _DECODER.raw_decode(line, at)[1]
    except RecursionError:
        raise OverflowError from None
    if line.count("[", at, end) + line.count("{", at, end) + depth > MAX_NESTING:
        brackets = re.findall(r"[][{}]", re.sub(_STRING, "", line[at:end]))
        if (
            depth + max(accumulate(1 if b in "[{" else -1 for b in brackets), default=0)
            > MAX_NESTING
        ):
            raise OverflowError
    return end


def _scan(line: str, at: int, wanted: Wanted, depth: int, cells: bool = False) -> Node:
    """A list of numbers is left whole for their parser to check, unless ``cells`` is set."""
    end = line.find("]", at) if not cells and _NUMBERS.match(line, at) else -1
    if end > 0 and all(line.find(mark, at + 1, end) < 0 for mark in '"[{'):
        return Node(at, end + 1)
    if line[at : at + 1] not in ("[", "{"):
        return Node(at, _DECODER.raw_decode(line, at)[1])
    if depth >= MAX_NESTING:
        raise OverflowError
    start, closing, at = at, "]" if line[at] == "[" else "}", _skip(line, at + 1)
    members: dict[str, Node] = {}
    while members or not line.startswith(closing, at):
        name, key_start = str(len(members)), at
        if closing == "}":
            if not (key := _KEY.match(line, at)):
                raise json.JSONDecodeError("", line, at)
            name, at = json.loads(key[1]) if "\\" in key[1] else key[1][1:-1], key.end()
            if name in members:
                raise KeyError(name)
        if len(members) > text.MAX_TEXT_WIDTH:
            raise MemoryError
        if wanted is None or name in wanted or "*" in wanted:
            node = _scan(line, at, wanted and wanted.get(name, wanted.get("*")), depth + 1)
        else:
            node = Node(at, _value_end(line, at, depth + 1))
        members[name], at = (
            Node(node.start, node.stop, node.members, key_start),
            _skip(line, node.stop),
        )
        if not line.startswith(",", at):
            break
        at = _skip(line, at + 1)
    if not line.startswith(closing, at):
        raise json.JSONDecodeError("", line, at)
    return Node(start, at + 1, members)


def scan(where: str, line: str, wanted: Wanted, cells: bool = False) -> Record:
    try:
        root = _scan(line, _skip(line, 0), wanted, 0, cells)
        if _skip(line, root.stop) < len(line):
            raise json.JSONDecodeError("", line, root.stop)
    except json.JSONDecodeError as error:
        foreign = re.search("[\udc80-\udcff]", line)
        raise FormatError(
            f"{where} is not one whole JSON value: it breaks at column {error.pos + 1}, "
            f"{line[error.pos : error.pos + 20]!r}"
            + "; it is not UTF-8, so name its code page with --encoding"
            * bool(foreign)
        ) from None
    except OverflowError:
        raise FormatError(f"{where} is nested deeper than {MAX_NESTING} levels") from None
    except MemoryError:
        raise FormatError(
            f"{where} has more than {text.MAX_TEXT_WIDTH:,} members in one place"
        ) from None
    except KeyError as error:
        raise FormatError(f"{where} has the key {error} twice") from None
    except ValueError as error:
        raise FormatError(f"{where} holds a number that is too long ({error})") from None
    return Record(where, line, root)


def _lists(
    line: str, node: Node, path: Path, by_position: bool
) -> Iterator[tuple[Path, str | None]]:
    """Each list of numbers with its path. None stands for a null, or for text that may hide one."""
    piece = line[node.start : min(node.stop, node.start + 200)]
    if node.members is None:
        if piece[0] == "[":
            yield path, line[node.start + 1 : node.stop - 1]
        elif piece[0] == '"' and text.is_list(held := json.loads(line[node.start : node.stop])):
            yield path, text.list_values(held)
        elif piece == "null" or _BASE64.fullmatch(line, node.start, node.stop):
            yield path, None
        return
    kinds = {line[member.start] for member in node.members.values()} - {"n"}
    alike = piece[0] == "[" and kinds in ({"["}, {"{"}, {'"'}) and not by_position
    for name, member in node.members.items():
        yield from _lists(line, member, (*path, "*" if alike else name), False)


def _at(node: Node | None, path: Path) -> list[Node | None]:
    """One for each row. None where the path breaks off."""
    if node is None or not path:
        return [node]
    if path[0] != "*":
        return _at((node.members or {}).get(path[0]), path[1:])
    return [
        found for member in (node.members or {}).values() for found in _at(member, path[1:])
    ] or [None]


class Survey:
    """The places in the first records that may hold vectors."""

    def __init__(
        self, texts: Iterator[tuple[str, str]], prefix: Path, names: Sequence[str] = ()
    ) -> None:
        """``names`` are those of the positions in a record that is an array."""
        self.found: dict[str, Candidate] = {}
        self.paths: dict[str, Path] = {}
        self.members: dict[str, list[str]] = {}  # The scalars at the top, as a table's columns.
        self.is_array, size = False, 0
        for count, (where, line) in enumerate(texts):
            record, size = scan(where, line, None), size + len(line)
            self.is_array |= line[record.root.start] == "["
            cells = (
                scan(where, line, {}, True).root if self.is_array and size < 2**18 else record.root
            )
            for name, node in (cells.members or {}).items() if count < _SAMPLE else ():
                self.members.setdefault(name, []).append(
                    line[node.start : min(node.stop, node.start + 40)]
                )
            for path, values in _lists(line, record.root, (), bool(names)):
                shown = (
                    [names[int(path[0])], *path[1:]]
                    if path and path[0].isdigit() and int(path[0]) < len(names)
                    else path
                )
                key = (
                    ".".join([*prefix, *shown]).removesuffix("*" * (not path)).strip(".")
                    or "vector"
                )
                if values is not None or (path and candidates.named_as_vector(key)):
                    self.paths[key], seen = path, self.found.setdefault(key, Candidate())
                    if values is not None:
                        seen.add(values)
            waiting = not self.found or any(not seen.width for seen in self.found.values())
            enough = (
                count >= 100 * _SAMPLE if waiting else count >= _SAMPLE or size > _SAMPLE_CHARACTERS
            )
            if enough and (any(c.width for c in self.found.values()) or self._spreads(names).found):
                break
        self.names = self._names(names)
        self.spreads = self._spreads(names)
        if self.is_array and self.spreads.found:  # They take the place of the whole array.
            self.found = {key: seen for key, seen in self.found.items() if self.paths[key]}

    def _names(self, names: Sequence[str]) -> list[str]:
        if not self.is_array:
            return list(self.members)
        return [*names, *map(str, range(len(names) + 1, len(self.members) + 1))]

    def _spreads(self, given: Sequence[str]) -> Spreads:
        names, columns = self._names(given), list(self.members.values())
        if len(names) != len(columns) or not columns:
            return Spreads()
        if (given or not self.is_array) and (spreads := candidates.numbered(names, columns)).found:
            return spreads
        if not self.is_array or any(self.paths.values()):
            return Spreads()
        # A matrix, unless its rows hold text too, or open or close with a column of integers.
        literal = [all(cell.lstrip("-").isdigit() for cell in cells) for cells in columns]
        marked = (literal[0] or literal[-1]) and not any(literal[1:-1]) and len(columns[0]) > 1
        if () in self.paths.values() and not given and not (marked and not all(literal)):
            return Spreads()
        return candidates.unnumbered(names, columns, bool(given))


class JsonRecords(Format):
    """A chunk's ``rest`` is its records, each with its nodes for each key."""

    streams = True

    @abstractmethod
    def texts(self) -> Iterator[tuple[str, str]]:
        """Where each record stands, and its text."""

    def declare(self, survey: Survey, keys: list[str], spreads: dict[str, Spread]) -> None:
        self.survey, self.spreads = survey, spreads
        self.paths = {key: survey.paths[key] for key in keys if key not in spreads}
        self.dtypes = dict.fromkeys(keys, np.dtype(self.options.text_dtype))
        text.checked_width(self.width)
        members = list(survey.members)
        self.cells = {key: [members[i] for i in spread.columns] for key, spread in spreads.items()}
        self.wanted: dict[str, Any] = {}
        for path in self.paths.values():
            tree = self.wanted
            for step in path:
                tree = tree.setdefault(step, {})
        self.taken = {name for names in self.cells.values() for name in names}
        self.taken |= {path[0] for path in self.paths.values() if set(path[1:]) <= {"*"} and path}
        self.names = dict(zip(members, survey.names, strict=False))
        whole = any(set(path) <= {"*"} for path in self.paths.values())
        self.fields = (
            [] if whole else [self.names.get(m, m) for m in members if m not in self.taken]
        )
        self.fields += [
            key for key in survey.found if key not in [*keys, *self.fields] and "." in key
        ]

    def _nodes(self, record: Record, key: str) -> list[Any]:
        members = record.root.members or {}
        if key in self.spreads:
            if self.survey.is_array and len(members) != len(self.names):
                raise FormatError(
                    f"{record.where} has {len(members)} values, but others have {len(self.names)}"
                )
            if not self.survey.is_array:
                self._check_dimensions(record, key)
            return [[members.get(name) for name in self.cells[key]]]
        path = self.paths[key]
        for name in members if path and path[0] not in members else ():
            if name.strip().lower() == path[0].lower():
                raise FormatError(
                    f"{record.where} has the key {name!r}, where others have {path[0]!r}"
                )
        if path and record.root.members is None and record.text[record.root.start] != "n":
            raise FormatError(f"{record.where} is not laid out as the others: it has no {key}")
        return _at(record.root, path)

    def _check_dimensions(self, record: Record, key: str) -> None:
        if (beyond := self.spreads[key].names(self.width + 1)[-1]) in (record.root.members or {}):
            raise FormatError(f"{record.where} has {beyond}, which the first records lack")

    @staticmethod
    def _values(rows: list[tuple[Record, Any]], number: int) -> tuple[str, str | None]:
        record, node = rows[number]
        line = record.text
        if isinstance(node, list):
            cells = [line[n.start : n.stop] if n else "null" for n in node]
            return record.where, None if set(cells) == {"null"} else ",".join(cells)
        if node is None or (piece := line[node.start : node.stop]) in ("null", "{}"):
            return record.where, None
        if piece[0] == '"':
            return record.where, text.values_of_cell(record.where, json.loads(piece))
        if piece[0] != "[":
            raise FormatError(f"{record.where} has {piece[:40]} where a list of numbers belongs")
        return record.where, piece[1:-1]

    def chunks(self) -> Iterator[Chunk]:
        for batch in text.batches(self.texts(), lambda item: len(item[1]) + self.width):
            records = [scan(where, line, self.wanted, bool(self.spreads)) for where, line in batch]
            nodes = {key: [self._nodes(record, key) for record in records] for key in self.dtypes}
            if len({tuple(map(len, found)) for found in nodes.values()}) > 1:
                raise FormatError("its keys hold different numbers of vectors: give one at a time")
            chunk = Chunk({}, (records, nodes))
            for key, dtype in self.dtypes.items():
                rows = [
                    (record, n)
                    for record, found in zip(records, nodes[key], strict=True)
                    for n in found
                ]
                chunk.vectors[key], chunk.nulls[key] = text.parse_rows(
                    [_plain(*row) for row in rows],
                    ",",
                    partial(self._values, rows),
                    self.width,
                    dtype,
                )
            yield chunk

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        """A record with several vectors gives its other fields to each."""
        (records, nodes), rows = chunk.rest, []
        for i, record in enumerate(records):
            gone = [(n, "null") for key in self.paths for n in nodes[key][i] if n]
            fields = json.loads(_replaced(record.text, gone).lstrip("\ufeff"))
            if isinstance(fields, list) and "*" not in self.taken:
                fields = {str(n): item for n, item in enumerate(fields)}
            rows += [fields if isinstance(fields, dict) else {}] * len(
                next(iter(nodes.values()))[i]
            )
        columns: dict[str, Any] = {}
        for member in dict.fromkeys(name for row in rows for name in row):
            if (name := self.names.get(member, member)) in self.dtypes:
                columns[name] = None
            elif member not in self.taken:
                columns[name] = [row.get(member) for row in rows]
        return columns | dict.fromkeys(self.dtypes)

    def written(self, output: Output) -> Iterator[str]:
        """The text of each record, with the new vectors."""
        for chunk in output.chunks:
            records, nodes = chunk.rest
            rows = {
                k: zip(text.format_rows(y, ", "), chunk.nulls[k], strict=True)
                for k, y in chunk.vectors.items()
            }
            for i, record in enumerate(records):
                edits = []
                for key in rows:
                    for node, (row, null) in zip(nodes[key][i], rows[key], strict=False):
                        row = row.replace("nan", "NaN").replace("inf", "Infinity")
                        if key in self.spreads:
                            cells = ["null"] * output.width if null else row.split(", ")
                            edits += self._spread_edits(record, key, cells)
                        elif not null:
                            edits.append(
                                (
                                    node,
                                    f'"[{row}]"' if record.text[node.start] == '"' else f"[{row}]",
                                )
                            )
                yield _replaced(record.text, edits)

    def _spread_edits(self, record: Record, key: str, cells: list[str]) -> list[tuple[Node, str]]:
        """The new members stand in the place of the first old one."""
        if not self.survey.is_array:
            names = self.spreads[key].names(len(cells))
            cells = [f"{json.dumps(name)}: {cell}" for name, cell in zip(names, cells, strict=True)]
        edits: list[tuple[Node, str]] = []
        end, old = 0, set(self.cells[key])
        for name, node in (record.root.members or {}).items():
            if name in old:
                edits.append(
                    (Node(end, node.stop), "")
                    if edits
                    else (Node(node.key_start, node.stop), ", ".join(cells))
                )
            end = node.stop
        return edits


def _plain(record: Record, node: Any) -> str:
    if isinstance(node, Node):
        trim = 1 + (record.text[node.start] == '"')
        if record.text[node.start + trim - 1] == "[" and record.text[node.stop - trim] == "]":
            return record.text[node.start + trim : node.stop - trim]
    return ""


def _replaced(line: str, edits: list[tuple[Node, str]]) -> str:
    parts, at = [], 0
    for node, new in sorted(edits, key=lambda edit: edit[0].start):
        parts += [line[at : node.start], new]
        at = node.stop
    return "".join([*parts, line[at:]])
