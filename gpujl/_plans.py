"""The cache of plans. A plan is made once for a map, a back end and a layout, and run many times.

Plans of a projection that is alive are kept. Of the others, such as those of ``gpujl.project``,
the most recently used are kept, up to a count and a size.
"""

import os
import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from gpujl import maps
from gpujl.maps import LinearMap

MOST_PLANS, MOST_BYTES = 256, 2**29


class Table(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=Table)
Key = tuple[LinearMap, *tuple[object, ...]]


@dataclass(slots=True, eq=False)
class Plan:
    run: Callable[[Any, Any], object]  # Fills (rows, gives) from (rows, takes), with rows > 0.
    dtype: np.dtype  # Of the result.
    takes: int
    gives: int
    tables: list[Table]
    used: bool = True  # Since the last look for plans to drop.


class Claim:
    """While one exists for a map, that map's plans are kept."""


_plans: dict[Key, Plan] = {}
_claims: WeakValueDictionary[LinearMap, Claim] = WeakValueDictionary()
_tables: WeakValueDictionary[object, Any] = WeakValueDictionary()
_gathered: ContextVar[list[Table]] = ContextVar("gpujl_tables")
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )

find = _plans.get


def claim(m: LinearMap) -> Claim:
    with _lock:
        return _claims.setdefault(m, Claim())


def table(name: object, build: Callable[[], T]) -> T:
    """A table for the plan that is being made. Plans that give the same name share one."""
    if (found := _tables.get(name)) is None:
        found = _tables[name] = build()
    return kept(found)


def kept(table: T) -> T:
    """Count a table as part of the plan that is being made, which keeps it alive."""
    _gathered.get([]).append(table)
    return table


def make(key: Key, dtype: np.dtype, build: Callable[[], Callable[[Any, Any], object]]) -> Plan:
    """Threads that ask at once may each build it, which costs less than making all wait."""
    tables: list[Table] = []
    token = _gathered.set(tables)
    try:
        plan = Plan(build(), dtype, *maps.widths(key[0]), tables)
    finally:
        _gathered.reset(token)
    with _lock:
        _make_room()
        return _plans.setdefault(key, plan)


def _make_room() -> None:
    """Drop the oldest plans that have not been used of late, and then the oldest."""
    spare = [key for key in _plans if maps.directed(key[0], False) not in _claims]
    count, size = len(spare), sum(t.nbytes for key in spare for t in _plans[key].tables)
    if count < MOST_PLANS and size <= MOST_BYTES:
        return
    for key in sorted(spare, key=lambda key: _plans[key].used):
        if count < MOST_PLANS * 3 // 4 and size <= MOST_BYTES:
            _plans[key].used = False
        else:
            count, size = count - 1, size - sum(t.nbytes for t in _plans.pop(key).tables)


def clear() -> None:
    with _lock:
        _plans.clear()
