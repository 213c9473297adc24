"""Choosing the vectors among a file's lists of numbers, and among its numeric columns."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gpujl.formats import text

ID = re.compile(
    r"|unnamed.*|(.*[_ ])?(id|idx|index|key|row|no|label|class|target)|(doc|q|p|u)id", re.I
)
_VECTOR = re.compile(r"embed|vector|feature|(^|[_. ])(emb|vec|values)s?($|[_.\d])", re.I)
_OTHER = re.compile(
    r"(^|[_. ])(ids?|idx|index|indices|tokens?|labels?|masks?|b?box(es)?|bounds|shape|size|"
    r"offsets?|spans?|coord(inate)?s?|positions?|rgba?|colou?r|neighbou?rs|timestamps?)(\.\*)*$",
    re.I,
)
_NUMBERED = re.compile(r"(.*?)(\d{1,9})(\]?)", re.ASCII)
_DIMENSION = re.compile(
    r"(dim|dimension|[defvx]|emb|embedding|vec|feat|feature|component|pc)[-_. ]?\d+", re.I
)


@dataclass
class Candidate:
    """What the first rows show of one place in them."""

    lengths: list[int] = field(default_factory=list)
    whole: bool = True  # Whether it has only integers.

    @property
    def width(self) -> int:
        return Counter(filter(None, self.lengths)).most_common(1)[0][0] if any(self.lengths) else 0

    def add(self, values: str) -> None:
        """A list, as numbers with commas between them."""
        self.lengths.append(values.count(",") + 1)
        self.whole &= "." not in values and "e" not in values.lower()


def named_as_vector(key: str) -> bool:
    return bool(_VECTOR.search(key)) and not _OTHER.search(key)


def named_as_dimension(name: str) -> bool:
    return bool(_DIMENSION.fullmatch(name))


def likely(found: Mapping[str, Candidate], in_dim: int | None) -> list[str]:
    """Those that may be the vectors. Only if that is one, is it taken unasked."""
    named = [key for key in found if named_as_vector(key)]
    even = [key for key, c in found.items() if len(set(c.lengths)) == 1 and c.width > 1]
    keys = [key for key in found if key in named or key in (even or found)]
    keys = [key for key in keys if not _OTHER.search(key)]
    if fitting := [key for key in keys if found[key].width == in_dim]:
        return fitting
    if any(found[key].width for key in named):  # Beside those, a few numbers are something else.
        keys = [k for k in keys if found[k].width and (k in named or not _slight(found[k]))]
    return keys


def _slight(candidate: Candidate) -> bool:
    return candidate.whole or candidate.width <= 4


@dataclass
class Spread:
    """Vectors that have a column for each dimension."""

    columns: list[int]
    naming: str = "dim_{}"  # Of the output's columns.
    first: int = 0
    ends: str = ""  # The names of its first and last columns, for the summary.

    def names(self, width: int) -> list[str]:
        return [self.naming.format(self.first + i) for i in range(width)]


@dataclass
class Spreads:
    found: dict[str, Spread] = field(default_factory=dict)
    likely: list[str] = field(default_factory=list)
    doubt: str | None = None  # Why none of those found can be taken unasked.


def number(cell: str) -> float | None:
    cell = cell.replace(",", ".")
    return float(cell) if text.is_numeral(cell) else None


def is_number(cell: str) -> bool:
    return number(cell) is not None


def mostly_numbers(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell.strip().lower() not in text.NULLS - {"nan"}]
    return 2 * sum(map(is_number, filled)) >= max(1, len(filled))


def whole(cells: Sequence[str]) -> bool:
    return all(n is None or n != n or n.is_integer() for n in map(number, cells))


def numbered(names: Sequence[str], columns: Sequence[Sequence[str]]) -> Spreads:
    """Runs of columns named like dim_0, dim_1..., in the order of their numbers."""
    groups: dict[str, list[tuple[int, int, str]]] = {}
    for i, name in enumerate(names):
        if match := _NUMBERED.fullmatch(name.lstrip("#% ")):  # A comment's mark may have stayed.
            naming = match[1].replace("{", "{{").replace("}", "}}") + "{}" + match[3]
            groups.setdefault(match[1].lower(), []).append((int(match[2]), i, naming))
    spreads = Spreads()
    for prefix, members in groups.items():
        numbers, places, namings = zip(*sorted(members), strict=True)
        numeric = sum(not columns[0] or mostly_numbers(columns[i]) for i in places)
        if numeric > 1:
            key = prefix.strip("_-.[ ") or "vector"
            if numbers == tuple(range(numbers[0], numbers[0] + len(numbers))):
                spreads.likely.append(key)
            else:  # Only on request.
                key = f"{names[min(places)]}:{names[max(places)]}"
            spreads.found[key] = Spread(list(places), namings[0], numbers[0])
    return spreads


def unnumbered(names: Sequence[str], columns: Sequence[Sequence[str]], header: bool) -> Spreads:
    """Plain numeric columns. Where one of them could be an id, the user must give the range."""
    spreads = Spreads()
    places = [
        i
        for i, cells in enumerate(columns)
        if mostly_numbers(cells) and not (header and ID.fullmatch(names[i]))
    ]
    if len(places) < 2:
        return spreads
    integers = {i for i in places if whole(columns[i])}
    ends = [i for i in (places[0], places[-1]) if i in integers]
    if header:
        doubtful = sorted(integers)
    elif len(integers) == len(places):
        doubtful = [i for i in ends if len(set(columns[i])) == len(columns[i])]
    else:
        doubtful = ends
    run = range(places[0], places[-1] + 1)
    for kept in run, sorted(set(run) - set(doubtful)) or run:
        key = f"{names[kept[0]]}:{names[kept[-1]]}"
        spreads.found[key] = Spread(list(range(kept[0], kept[-1] + 1)))
    if doubtful:
        spreads.doubt = f"column {names[doubtful[0]]} holds whole numbers, and may be an id"
    else:
        spreads.likely.append(f"{names[run[0]]}:{names[run[-1]]}")
    return spreads


def ranges(names: Sequence[str], keys: Sequence[str]) -> dict[str, Spread]:
    """Keys of the form FIRST:LAST. Each end is a column's name, or else its number."""
    names, found = [name.lower() for name in names], {}
    for key in keys:
        first, _, last = key.lower().partition(":")
        if first in names and last in names and names.index(first) < names.index(last):
            found[key] = Spread(list(range(names.index(first), names.index(last) + 1)))
    return found
