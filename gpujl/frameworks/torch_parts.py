"""A list or dict of tensors, as the parts of each row or as the rows themselves."""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch

from gpujl import maps
from gpujl.frameworks import torch_tensors
from gpujl.maps import LinearMap

JOINED = 2**22  # Elements that are copied side by side at a time.
Apply = Callable[[LinearMap, torch.Tensor], torch.Tensor]


def stacked(rows: Any) -> torch.Tensor:
    for number, row in enumerate(rows):
        if not isinstance(row, torch.Tensor):
            raise TypeError(f"row {number} is {type(row).__name__}, but row 0 is a tensor")
        if row.shape != rows[0].shape:
            raise ValueError(
                f"the rows are ragged: row {number} has shape {tuple(row.shape)}, "
                f"but row 0 has {tuple(rows[0].shape)}"
            )
    return torch.stack(list(rows))


def _batch_shape(parts: list[torch.Tensor], width: int) -> tuple[int, ...] | None:
    """The most leading axes that all parts share, and that leave ``width`` values to a row."""
    for axes in range(min([part.ndim for part in parts]), -1, -1):
        batch = tuple(parts[0].shape[:axes])
        total = sum([math.prod(part.shape[axes:]) for part in parts])
        if total == width and all(part.shape[:axes] == batch for part in parts):
            return batch
    return None


def apply(m: LinearMap, x: Any, backend: str | None, whole: Apply, recorded: Any) -> torch.Tensor:
    """``whole`` applies a map to one tensor. ``recorded`` tells if torch is following a tensor."""
    parts, (takes, gives) = list(x.values() if isinstance(x, dict) else x), maps.widths(m)
    tensors = all(isinstance(part, torch.Tensor) for part in parts)
    batch = _batch_shape(parts, takes) if tensors else None
    if batch is None and not isinstance(x, dict) and parts[0].shape[-1:] == (takes,):
        return whole(m, stacked(parts))
    if not tensors:
        raise TypeError("a list or dict of tensors must hold tensors alone")
    if batch is None:
        shapes = ", ".join(
            [str(tuple(part.shape)) for part in parts[:8]] + ["..."] * (len(parts) > 8)
        )
        raise ValueError(f"tensors of shapes {shapes} do not join into rows of {takes} columns")
    widths, rows = [math.prod(part.shape[len(batch) :]) for part in parts], math.prod(batch)
    if m.coding is not None or any(recorded(part) for part in parts):
        dense = [part if part.layout == torch.strided else part.to_dense() for part in parts]
        flat = [part.reshape(rows, width) for part, width in zip(dense, widths, strict=True)]
        return whole(m, torch.cat(flat, 1)).reshape(*batch, gives)
    return _by_windows(m, parts, rows, widths, backend).reshape(*batch, gives)


def _copier(part: torch.Tensor, rows: int, width: int) -> Callable[..., None]:
    """``copy(rows, columns, out)``, where ``out`` holds zeros."""
    if part.layout == torch.strided:
        if part.is_contiguous() or part.numel() <= JOINED:
            return lambda some, columns, out: out.copy_(part.reshape(rows, width)[some, columns])
        return lambda some, columns, out: out.copy_(part.take(_places(some, columns, width, out)))
    part = part.to_sparse_coo().coalesce()
    values, starts = part.values().flatten(), part.indices().new_zeros(part.indices().shape[1])
    for index, size in zip(part.indices(), part.shape, strict=False):
        starts = starts * size + index
    run = math.prod(part.shape[part.sparse_dim() :])
    places = (starts[:, None] * run + torch.arange(run, device=part.device)).flatten()

    def copy(some: slice, columns: slice, out: torch.Tensor) -> None:
        ends = [some.start * width + columns.start, (some.stop - 1) * width + columns.stop]
        near = slice(*torch.searchsorted(places, places.new_tensor(ends)).tolist())
        row, column = places[near] // width - some.start, places[near] % width - columns.start
        out[row, column] = values[near].to(out.dtype)

    return copy


def _places(rows: slice, columns: slice, width: int, like: torch.Tensor) -> torch.Tensor:
    down, along = (torch.arange(s.start, s.stop, device=like.device) for s in (rows, columns))
    return down[:, None] * width + along


def _by_windows(
    m: LinearMap, parts: list[torch.Tensor], rows: int, widths: list[int], backend: str | None
) -> torch.Tensor:
    """Several whole rows at a time, or if one is too wide, a window of its columns at a time."""
    (takes, gives), device = maps.widths(m), parts[0].device
    dtype = torch_tensors.RESULT[torch.cat([torch.empty(0, dtype=p.dtype) for p in parts]).dtype]
    windows = maps.windows(m, JOINED)
    work = dtype if len(windows) == 1 else torch.promote_types(dtype, torch.float32)
    copiers = [_copier(part, rows, width) for part, width in zip(parts, widths, strict=True)]
    result = torch.zeros(rows, gives, dtype=work, device=device)
    for top in range(0, rows, step := max(1, JOINED // takes)):
        some = slice(top, min(rows, top + step))
        for window in windows:
            first, width = window.first, maps.widths(window)[0]
            joined = torch.zeros(some.stop - top, width, dtype=work, device=device)
            for copy, end, size in zip(copiers, accumulate(widths), widths, strict=True):
                low, high, start = max(first, end - size), min(first + width, end), end - size
                if low < high:
                    copy(
                        some,
                        slice(low - start, high - start),
                        joined[:, low - first : high - first],
                    )
            result[some] += torch_tensors.compute(window, joined, None, backend)
    return result.to(dtype)
