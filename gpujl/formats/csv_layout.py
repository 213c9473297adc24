"""Finding the header and the vectors in the first records of a CSV or TSV file."""

import re
from collections import Counter
from dataclasses import dataclass, field

from gpujl.formats import candidates, text
from gpujl.formats.candidates import Candidate, Spreads, is_number, mostly_numbers, whole
from gpujl.formats.errors import FormatError

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A cell beside the vector that ends, or begins, with a number behind a separator or a bracket.
_GLUED = (
    re.compile(rf"(?s:.*?)(?:\S[\s,;:|=]+|[\[({{\"]\s*)({_NUMBER})\s*"),
    re.compile(rf"\s*({_NUMBER})(?:[\s,;:|=]+\S|\s*[\])}}\"])(?s:.*)"),
)


@dataclass
class Layout:
    titles: int = 0  # Records above the header, or above the rows.
    header: bool = False  # Whether the next record is one.
    row_names: bool = False  # Whether the header lacks a cell for the first column, as R's does.
    names: list[str] = field(default_factory=list)
    named: bool = False
    body: list[list[str]] = field(default_factory=list)
    lists: dict[str, tuple[int, Candidate]] = field(default_factory=dict)
    spreads: Spreads = field(default_factory=Spreads)

    def __bool__(self) -> bool:
        return bool(self.lists or self.spreads.found)


def _mostly_lists(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip().lower() not in text.NULLS]
    return 2 * sum(map(text.is_list, filled)) >= max(1, len(filled))


def _is_cut(columns: list[list[str]], i: int) -> bool:
    """Whether a list without brackets may be an id and one number, of those in the next cells."""
    lists = [(text.list_values(cell) or "").split(",") for cell in columns[i] if text.is_bare(cell)]
    more = i + 1 < len(columns) and mostly_numbers(columns[i + 1])
    return (
        more and bool(lists) and all(len(values) == 2 and values[0].isdigit() for values in lists)
    )


def _is_title(record: list[str], count: int) -> bool:
    filled = [cell for cell in record if cell.strip()]
    if any(map(text.is_list, filled)) or (len(filled) > 2 and mostly_numbers(filled[1:])):
        return False
    alone = len(filled) == 1 and bool(record[0].strip()) and not is_number(record[0])
    return count > 1 and (alone or (len(record) < count - 1 and not mostly_numbers(filled)))


def _is_header(first: list[str], columns: list[list[str]]) -> bool:
    if any(map(text.is_list, first)):
        return False
    if lists := [i for i, cells in enumerate(columns) if _mostly_lists(cells)]:
        return any(first[i].strip().lower() not in text.NULLS for i in lists)
    above = [first[i] for i, cells in enumerate(columns) if not cells or mostly_numbers(cells)]
    if not mostly_numbers(above):
        return sum(cell.strip().lower() not in text.NULLS for cell in above) > (len(above) > 2)
    # pandas numbers its columns, and so the header is a count from 0 or 1.
    numbers = [cell.strip() for cell in above if is_number(cell)]
    counting = numbers in ([str(i + start) for i in range(len(numbers))] for start in (0, 1))
    if counting and len(numbers) == len(first) and all(map(whole, columns)):
        raise FormatError(
            "its first line may be a header or a vector: name its columns, as x0, x1..."
        )
    return counting


def usual_length(records: list[list[str]]) -> int:
    return Counter(map(len, reversed(records))).most_common(1)[0][0]


def _columns(rows: list[list[str]], count: int) -> list[list[str]]:
    return [[row[i] if i < len(row) else "" for row in rows] for i in range(count)]


def _lacks_row_names(first: list[str], body: list[list[str]], count: int) -> bool:
    if not body or len(first) != count - 1 or not any(row[-1].strip() for row in body):
        return False
    columns = _columns(body, count)
    shifted_id = candidates.ID.fullmatch(first[0]) and not whole(columns[1])
    return whole(columns[0]) and not shifted_id and _is_header(["", *first], columns)


def find(records: list[list[str]], comment: list[str] | None) -> Layout:
    """``comment`` is the cells of a comment just above the records, which may be their header."""
    count = usual_length(records)
    titles = next((i for i, record in enumerate(records) if not _is_title(record, count)), 0)
    while (
        count == 1
        and titles + 1 < len(records)
        and not any(text.is_list(r[0]) for r in records[titles : titles + 2])
    ):
        titles += 1
    first, *body = records[titles:]
    count = max(count, len(first)) if len(body) < 2 else count
    layout = Layout(titles, row_names=_lacks_row_names(first, body, count))
    first = [""] * layout.row_names + first
    layout.header = _is_header((first + [""] * count)[:count], _columns(body, count))
    layout.body = body = body if layout.header else [first, *body]
    heading = first if layout.header else None
    if not heading and comment and len(comment) == count and not titles:
        counting = comment == [str(i) for i in range(count)]
        heading = comment if counting or not any(map(is_number, comment)) else None
    layout.named = heading is not None
    names = [cell.strip() for cell in heading] if heading else [str(i + 1) for i in range(count)]
    while len(names) > count and not names[-1]:
        names.pop()
    if body and not any(map(str.strip, body[0][len(names) :])):
        names += [""] * (count - len(names))
    # Rows that disagree with the header are reported when they are read.
    layout.names, columns = names, _columns(body, len(names))
    for i, cells in enumerate(columns):
        if _mostly_lists(cells) and (layout.named or not _is_cut(columns, i)):
            key = names[i] if names[i] and names.count(names[i]) == 1 else str(i + 1)
            layout.lists[key] = i, (seen := Candidate())
            for cell in filter(text.is_list, cells):
                seen.add(text.list_values(cell) or "")
    if layout.named:
        layout.spreads = candidates.numbered(names, columns)
    # A list of a few whole numbers must not hide vectors in plain columns.
    if not layout.spreads.found and all(
        seen.whole or seen.width <= 4 for _, seen in layout.lists.values()
    ):
        plain = candidates.unnumbered(names, columns, layout.named)
        widest = max((len(spread.columns) for spread in plain.found.values()), default=0)
        fractions = not all(whole(columns[i]) for s in plain.found.values() for i in s.columns)
        if not layout.lists or (
            fractions and widest > max(s.width for _, s in layout.lists.values())
        ):
            layout.spreads = plain
    return layout


def glued(layout: Layout) -> list[str]:
    """The numbers that a cell beside the vectors holds behind another separator, if most do."""
    for spread in [] if layout.named else list(layout.spreads.found.values())[:1]:
        rows = [row for row in layout.body if len(row) == len(layout.names)]
        rows = [row for row in rows if is_number(row[spread.columns[1]])]
        first, last = spread.columns[0], spread.columns[-1]
        integers = all(whole(row[first + 1 : last + 1][:50]) for row in rows)
        if integers and rows and all("," in row[first] for row in rows):  # No decimal comma.
            return [row[first].rpartition(",")[2] for row in rows]
        for pattern, i in zip(_GLUED, (first - 1, last + 1), strict=True):
            cells = [row[i] for row in rows] if 0 <= i < len(layout.names) else []
            found = [
                match[1]
                for cell in cells
                if len(cell) < 1000 and (match := pattern.fullmatch(cell))
            ]
            fits = integers or any(not n.isdigit() for n in found)  # Not "doc 7" beside fractions.
            if found and fits and 5 * len(found) >= 4 * len(cells):
                return found
    return []
