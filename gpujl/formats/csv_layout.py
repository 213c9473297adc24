"""Finding the header and the vectors in the first records of a CSV or TSV file."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from gpujl.formats import text
from gpujl.formats.base import FormatError

NULLS = {"", "null", "none", "nan", "na", "n/a"}
_WRAPPED = re.compile(
    r"\s*(?:array\(|tensor\()?[\[({]+(.*?)[\])}]+(?:,\s*dtype=[\w.]+\))?\s*", re.S
)
_OPENED = re.compile(r"[^][]*\[[-+.\deE ]*")
_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_NUMBERED = re.compile(r"(.*?)(\d{1,9})(\]?)", re.ASCII)
_ID = re.compile(
    r"|unnamed.*|(.*[_ ])?(id|idx|index|key|row|no|label|class|target)|(doc|q|p|u)id", re.I
)


@dataclass
class Vectors:
    """One set of vectors: a column of lists, or a column for each dimension."""

    columns: list[int]
    width: int
    in_one_cell: bool
    naming: str = "dim_{}"  # Of the output's columns.
    first: int = 0


@dataclass
class Layout:
    title: list[list[str]]
    header: list[str] | None
    names: list[str]
    body: list[list[str]]
    found: dict[str, Vectors]
    likely: list[str]
    doubt: str | None = None  # Why none of those found can be taken unasked.


def list_values(cell: str) -> str | None:
    """The comma-separated values of a list as Python, NumPy, JSON or PostgreSQL print one."""
    if match := _WRAPPED.fullmatch(cell):
        inner = _SCALAR.sub(r"\1", match[1] + ")" * (match[1].count("(") > match[1].count(")")))
    elif cell.count(".") > 2 and cell.lstrip()[:1] in "+-.0123456789":
        inner = cell
    else:
        return None
    if ";" in inner:
        return inner.replace(",", ".").replace(";", ",")
    if "," not in inner:
        return ",".join(inner.split())
    inner = " ".join(inner.split())
    if (
        ", " in inner and "." not in inner
    ):  # Where a space follows each separator, the others are decimal.
        return inner.replace(", ", ";").replace(",", ".").replace(";", ",")
    return inner


def _is_list(cell: str) -> bool:
    values = list_values(cell)
    return values is not None and text.is_numeral(values.partition(",")[0])


def _number(cell: str) -> float | None:
    cell = cell.replace(",", ".")
    return float(cell) if text.is_numeral(cell) else None


def _mostly(cells: list[str], test: Callable[[str], bool]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return 2 * sum(map(test, filled)) >= max(1, len(filled))


def _is_number(cell: str) -> bool:
    return _number(cell) is not None


def _whole(cells: list[str]) -> bool:
    return all(n is None or n.is_integer() for n in map(_number, cells))


def _is_title(record: list[str], count: int) -> bool:
    filled = [cell for cell in record if cell.strip()]
    if any(map(_is_list, filled)) or (len(filled) > 2 and _mostly(filled[1:], _is_number)):
        return False
    alone = len(filled) == 1 and bool(record[0].strip()) and not _is_number(record[0])
    return count > 1 and (alone or (len(record) < count - 1 and not _mostly(filled, _is_number)))


def _has_header(first: list[str], columns: list[list[str]]) -> bool:
    if any(map(_is_list, first)):
        return False
    if lists := [i for i, cells in enumerate(columns) if _mostly(cells, _is_list)]:
        return any(first[i].strip().lower() not in NULLS for i in lists)
    above = [first[i] for i, cells in enumerate(columns) if not cells or _mostly(cells, _is_number)]
    if not _mostly(above, _is_number):
        return any(cell.strip() for cell in above)
    # pandas numbers its columns, and so the header is a count from 0 or 1.
    numbers = [cell.strip() for cell in above if _is_number(cell)]
    counting = numbers in ([str(i + start) for i in range(len(numbers))] for start in (0, 1))
    if counting and len(numbers) == len(first) and all(map(_whole, columns)):
        raise FormatError(
            "its first line may be a header or a vector: name its columns, as x0, x1..."
        )
    return counting


def _numbered(names: list[str], columns: list[list[str]]) -> dict[str, Vectors]:
    """Runs of columns named like dim_0, dim_1..., in the order of their numbers."""
    groups: dict[str, list[tuple[int, int, str]]] = {}
    for i, name in enumerate(names):
        if match := _NUMBERED.fullmatch(name):
            naming = match[1].replace("{", "{{").replace("}", "}}") + "{}" + match[3]
            groups.setdefault(match[1].lower(), []).append((int(match[2]), i, naming))
    found = {}
    for prefix, members in groups.items():
        numbers, places, namings = zip(*sorted(members), strict=True)
        if len(members) > 1 and (
            not columns[0] or any(_mostly(columns[i], _is_number) for i in places)
        ):
            key = prefix.strip("_-.[ ") or "vector"
            if numbers != tuple(range(numbers[0], numbers[0] + len(numbers))):
                key = f"{names[min(places)]}:{names[max(places)]}"  # Only on request.
            found[key] = Vectors(list(places), len(places), False, namings[0], numbers[0])
    return found


def _unnamed(layout: Layout, columns: list[list[str]]) -> None:
    """Plain numeric columns. Where one of them could be an id, the user must give the range."""
    names = layout.names
    places = [
        i
        for i, cells in enumerate(columns)
        if _mostly(cells, _is_number) and not (layout.header and _ID.fullmatch(names[i]))
    ]
    if len(places) < 2:
        return
    whole = [i for i in places if _whole(columns[i])]
    ends = [i for i in (places[0], places[-1]) if i in whole]
    if layout.header:
        doubtful = whole
    elif whole == places:
        doubtful = [i for i in ends if len(set(columns[i])) == len(columns[i])]
    else:
        doubtful = ends
    run = list(range(places[0], places[-1] + 1))
    for kept in run, [i for i in run if i not in doubtful] or run:
        kept = list(range(kept[0], kept[-1] + 1))
        layout.found[f"{names[kept[0]]}:{names[kept[-1]]}"] = Vectors(kept, len(kept), False)
    if doubtful:
        layout.doubt = f"column {names[doubtful[0]]} holds whole numbers, and may be an id"
    else:
        layout.likely.append(f"{names[run[0]]}:{names[run[-1]]}")


def usual_length(records: list[list[str]]) -> int:
    return Counter(map(len, reversed(records))).most_common(1)[0][0]


def find(records: list[list[str]]) -> Layout:
    """What is ``found`` is empty if the records are cut at the wrong delimiter."""
    if any(_OPENED.fullmatch(cell) for cell in records[-1][:-1]):  # A list has fallen apart.
        return Layout([], None, [], [], {}, [])
    count = usual_length(records)
    titles = next((i for i, record in enumerate(records) if not _is_title(record, count)), 0)
    while (
        count == 1
        and titles + 1 < len(records)
        and not any(_is_list(r[0]) for r in records[titles : titles + 2])
    ):
        titles += 1
    first, *body = records[titles:]
    count = max(count, len(first)) if len(body) < 2 else count

    def columns_of(rows: list[list[str]]) -> list[list[str]]:
        return [[row[i] if i < len(row) else "" for row in rows] for i in range(count)]

    header = first if _has_header((first + [""] * count)[:count], columns_of(body)) else None
    body = body if header else [first, *body]
    names = [cell.strip() for cell in header] if header else [str(i + 1) for i in range(count)]
    while len(names) > count and not names[-1]:
        names.pop()
    names += (
        [""]
        * (count - len(names))
        * (not any(map(str.strip, body[0][len(names) :])) if body else 0)
    )
    count = len(names)  # Rows that disagree with the header are reported when they are read.
    columns = columns_of(body)
    layout = Layout(
        records[:titles], header, names, body, _numbered(names, columns) if header else {}, []
    )
    layout.likely = [key for key in layout.found if ":" not in key]
    for i, cells in enumerate(columns):
        if _mostly([cell for cell in cells if cell.strip().lower() not in NULLS], _is_list):
            widths = Counter(
                (list_values(cell) or "").count(",") + 1 for cell in cells if _is_list(cell)
            )
            key = names[i] if names[i] and names.count(names[i]) == 1 else str(i + 1)
            layout.found[key] = Vectors([i], widths.most_common(1)[0][0], True)
            layout.likely.append(key)
    if not layout.found:
        _unnamed(layout, columns)
    return layout
