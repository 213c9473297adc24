"""A JSON document. Its records are the members of one of its arrays or objects."""

import ast
import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path as FilePath
from typing import Any, BinaryIO

from gpujl import _checks
from gpujl.formats import candidates, text
from gpujl.formats.base import Chunk, Options, Output
from gpujl.formats.errors import FormatError
from gpujl.formats.json_events import Events, Outline
from gpujl.formats.json_records import JsonRecords, Path, Survey, opens_json

_MOST_PLACES = 16


def _numbers_by_name(node: Outline) -> bool:
    names = [name for name, member in node.members.items() if member.kind == "number"]
    return node.kind == "start_map" and bool(
        names and candidates.numbered(names, [["0"]] * len(names)).found
    )


def _vectors(node: Outline) -> frozenset[tuple[Path, int]]:
    """The paths and widths of what may be vectors in it."""
    numbers = node.leading + sum(member.kind == "number" for member in node.members.values())
    if (
        node.kind == "vector"
        or _numbers_by_name(node)
        or (node.kind == "start_array" and numbers > 1)
    ):
        return frozenset([((), node.count)])
    return frozenset(
        (("*" if node.kind == "start_array" and node.count > 1 else name, *path), width)
        for name, member in node.members.items()
        for path, width in _vectors(member)
    )


def _is_map(node: Outline) -> bool:
    """Whether an object's keys are ids, and not the names of fields."""
    members = [member for member in node.members.values() if member.kind != "null"]
    found = [_vectors(member) for member in members]
    if (
        node.kind != "start_map"
        or (node.count < 2 and "0" not in node.members)
        or not found
        or not all(found)
    ):
        return False
    nested = any(_is_map(m) and (m.count > 8 or all(map(str.isdigit, m.members))) for m in members)
    if nested or any("*" in path for path, _ in found[0]):
        return False
    return len(set(found)) == 1 or node.count > 8 or bool(frozenset.intersection(*found))


def _places(node: Outline, path: Path = ()) -> Iterator[tuple[Path, Outline]]:
    """The arrays and objects whose members may be records."""
    if _is_map(node) or (node.kind == "start_array" and any(map(_vectors, node.members.values()))):
        yield path, node
    elif node.kind == "start_map":
        for name, member in node.members.items():
            yield from _places(member, (*path, name))


class JsonDocument(JsonRecords):
    name = "json"
    suffixes = (".json",)

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return any(map(opens_json, text.head_lines(head)[:1]))

    def __init__(self, path: FilePath, options: Options) -> None:
        super().__init__(path, options)
        events = self._events()
        self.root = events.outline(*next(events.stream))
        list(events.stream)  # Nothing may follow.
        self.by_columns = self._is_by_columns()
        places: dict[Path | None, Outline] = (
            {} if self.by_columns else dict(islice(_places(self.root), _MOST_PLACES))
        )
        lone = [name for name, m in self.root.members.items() if m.kind == "vector"]
        if (
            not places
            or set(lone) & set(options.keys)
            or (() not in places and any(map(candidates.named_as_vector, lone)))
        ):
            places[None] = self.root  # The whole document is one record.
        surveys = {}
        for self.place in places:
            prefix = (*self.place, "*") if self.place else ()
            surveys[self.place] = Survey(self.texts(), prefix, self._column_names())
        owners = {key: place for place, survey in surveys.items() for key in survey.found}
        found = {key: surveys[place].found[key] for key, place in owners.items()}
        table = max(
            surveys, key=lambda place: (bool(surveys[place].spreads.found), places[place].count)
        )
        keys, spreads = self.choose_in_table(
            surveys[table].names, found, surveys[table].spreads, "key"
        )
        if len(chosen := {table if key in spreads else owners[key] for key in keys}) > 1:
            raise FormatError("those keys lie in different arrays: give one at a time")
        self.place = chosen.pop()
        self.declare(surveys[self.place], keys, spreads)
        self.node, parent = places[self.place], self._parent()
        self.keyed = self.by_columns or (self.place is not None and self.node.kind == "start_map")
        others = (
            {name: m for name, m in parent.members.items() if m is not self.node}
            if self.place
            else {}
        )
        self.beside = [
            name for name, m in others.items() if m.count == self.node.count and name != "columns"
        ]
        self.fields += ["the keys"] * self.keyed + list(others)
        if self.place is not None and not any("*" in path for path in self.paths.values()):
            self.rows = self.node.count * len(keys)

    def _events(self) -> Events:
        return Events(self.pieces())

    def _parent(self) -> Outline:
        node = self.root
        for step in (self.place or ())[:-1]:
            node = node.members[step]
        return node

    def _column_names(self) -> list[str]:
        """Of pandas' orientation "split"."""
        columns = self._parent().members.get("columns") if self.place else None
        if not columns or columns.kind not in ("start_array", "vector") or not self.place:
            return []
        return [
            str(json.loads(name)) for _, name in self._events().rows((*self.place[:-1], "columns"))
        ]

    def _is_by_columns(self) -> bool:
        """Whether each dimension has an object or a list, as in pandas' default orientation."""
        members = self.root.members if self.root.kind == "start_map" else {}
        flat = {
            name: m
            for name, m in members.items()
            if m.kind == "vector"
            or (m.members and all(v.kind in ("number", "null") for v in m.members.values()))
        }
        names = [name for name in flat if name.isdigit() or candidates.named_as_dimension(name)]
        if len(names) < 2 or self.options.orient:
            return self.options.orient == "columns" and len(names) > 1
        first = flat[names[0]]
        if any(map(candidates.named_as_dimension, first.members)):
            return False
        if first.kind == "vector" and names[0].isdigit():
            return False
        if first.kind != "vector" and not (
            names[0].isdigit() and len(flat) == len(members) and _numbers_by_name(first)
        ):
            return True
        raise FormatError(
            f"its keys, such as {names[0]!r}, may be the dimensions or the ids: "
            "pass --orient columns for dimensions, or --orient index for ids"
        )

    def _table(self) -> dict[str, dict[str, Any]]:
        """A table that is stored by columns cannot be streamed."""
        _checks.fits(
            "this JSON document, which is held whole, in bytes,", (self.path.stat().st_size,), 20
        )
        columns = {name: json.loads(column) for name, column in self._events().rows(())}
        if not all(isinstance(column, dict | list) for column in columns.values()):
            raise FormatError("some of its keys hold a column, and others do not")
        return {
            n: c if isinstance(c, dict) else {str(i): v for i, v in enumerate(c)}
            for n, c in columns.items()
        }

    def _named_texts(self) -> Iterator[tuple[str, str]]:
        if self.by_columns:
            table = self._table()
            for key in dict.fromkeys(key for column in table.values() for key in column):
                yield key, json.dumps({name: column.get(key) for name, column in table.items()})
        elif self.place is None:
            events = self._events()
            yield "0", events.text(*next(events.stream))
        else:
            yield from self._events().rows(self.place)

    def texts(self) -> Iterator[tuple[str, str]]:
        return ((f"the record {name!r}", line) for name, line in self._named_texts())

    def chunks(self) -> Iterator[Chunk]:
        self._streams: dict[str, Iterator[tuple[str, str]]] = {}
        self._early: dict[str, dict[str, str]] = {}
        return super().chunks()

    def _value_beside(self, name: str, key: str) -> Any:
        """Members usually come in the records' order. Those that come early wait."""
        if name not in self._streams:
            self._streams[name], self._early[name] = (
                self._events().rows((*(self.place or ())[:-1], name)),
                {},
            )
        early = self._early[name]
        while key not in early and (member := next(self._streams[name], None)):
            early[member[0]] = member[1]
        return json.loads(early.pop(key, "null"))

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        records, nodes = chunk.rest
        keys = [ast.literal_eval(record.where.removeprefix("the record ")) for record in records]
        more = {name: [self._value_beside(name, key) for key in keys] for name in self.beside}
        own, counts = super().columns(chunk), list(map(len, next(iter(nodes.values()))))
        more |= {"key": keys} if self.keyed else {}
        return {
            name + "_" * (name in own): [
                v for v, n in zip(values, counts, strict=True) for _ in range(n)
            ]
            for name, values in more.items()
        } | own

    def cannot_hold_result(self) -> str | None:
        return (
            "a schema's"
            if self.spreads and self.place and "schema" in self._parent().members
            else None
        )

    @classmethod
    def write(cls, file: BinaryIO, source: "JsonDocument", output: Output) -> None:
        rows = source.written(output)
        if source.by_columns:
            keys, records = [key for key, _ in source._named_texts()], list(map(json.loads, rows))
            as_lists = any(member.kind == "vector" for member in source.root.members.values())
            columns = {name: [record[name] for record in records] for name in records[0]}
            table = (
                columns
                if as_lists
                else {n: dict(zip(keys, c, strict=True)) for n, c in columns.items()}
            )
            file.write(text.encode(json.dumps(table, ensure_ascii=False)))
        elif source.place is None:
            file.write(text.encode("".join(rows)))
        else:
            new = {source.place: rows}
            if source.spreads and (names := source._column_names()):
                new[(*source.place[:-1], "columns")] = iter(
                    [source._new_names(names, output.width)]
                )
            source._events().rewrite(lambda part: file.write(text.encode(part)), new)
        list(rows)
        file.write(b"\n")

    def _new_names(self, names: list[str], width: int) -> str:
        made: dict[int, list[str]] = {}
        for spread in self.spreads.values():
            made |= {i: [] for i in spread.columns} | {min(spread.columns): spread.names(width)}
        return json.dumps([new for i, name in enumerate(names) for new in made.get(i, [name])])[
            1:-1
        ]
