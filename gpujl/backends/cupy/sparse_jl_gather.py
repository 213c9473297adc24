"""Sparse JL and its adjoint on many narrow rows, from lists of each output's entries."""

import numpy as np

from gpujl import maps
from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import sum_dtype
from gpujl.backends.cuda import memory
from gpujl.backends.cupy import library, tuning
from gpujl.backends.cupy.launch import Launch, limits
from gpujl.backends.cupy.sources import variant
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, sparse_jl

_OWN, _COLUMN_BYTES = 16, 128  # As in the kernel.


def fits(m: LinearMap) -> bool:
    """The outputs must fit a block's registers, a row be one segment, and the lists stay small."""
    return (
        m.out_dim <= 1024 and m.in_dim <= tuning.segment(m) and m.in_dim * sparse_jl.nnz(m) <= 2**20
    )


def _lists(m: LinearMap, chunk: int, window: int, pack: int) -> np.ndarray:
    """The starts, padded to an even count, and then the entries."""
    (takes, gives), teams = maps.widths(m), window // _OWN
    outputs, inputs, signs = sparse_jl.all_entries(m)
    chunks, (turn, place) = -(-takes // chunk), np.divmod(outputs % window, teams * pack)
    lists = (outputs // window * chunks + inputs // chunk) * window
    lists += (turn * pack + place % pack) * teams + place // pack
    counts = np.bincount(lists, minlength=-(-gives // window) * chunks * window)
    starts, order = np.cumsum([0, *(counts + counts % 2)]), np.lexsort((inputs, lists))
    entries = np.full(starts[-1], chunk * _COLUMN_BYTES)
    slots = np.arange(len(order)) + (starts[:-1] - np.cumsum(counts) + counts)[lists[order]]
    entries[slots] = (inputs % chunk * _COLUMN_BYTES + (signs < 0) * np.int64(2**31))[order]
    return np.concatenate([starts, [0], entries]).astype(np.uint32)


def plan(m: LinearMap, dtype: np.dtype, others: Run[DeviceView]) -> Run[DeviceView]:
    """``others`` takes batches too small to fill the device this way."""
    (takes, gives), device = maps.widths(m), limits()
    window = min(512 if m.adjoint else 1024, max(64, 1 << (gives - 1).bit_length()))
    chunk = min(512, max(128, window), (device.shared // _COLUMN_BYTES - 1) // 32 * 32)
    pack, rows = 16 // dtype.itemsize, _COLUMN_BYTES // sum_dtype(dtype).itemsize
    threads = 8 * window // _OWN
    table = memory.table(library, (m, chunk, pack), lambda: _lists(m, chunk, window, pack))
    launch = Launch(
        variant("sparse_jl_gather", X=dtype, kChunk=chunk, kBlock=threads),
        threads,
        (chunk + 1) * _COLUMN_BYTES,
        takes=takes,
        gives=gives,
        scale=sparse_jl.scale(m),
        starts=table,
        entries=table[-(-gives // window) * -(-takes // chunk) * window + 2 :],
    )
    enough = rows * device.multiprocessors // 2
    return lambda x, out: launch(-(-len(x) // rows), x, out) if len(x) >= enough else others(x, out)
