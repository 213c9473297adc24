"""Scores of packed codes, and the best of them."""

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import FLOAT32
from gpujl.backends.cuda import memory
from gpujl.backends.cuda.codes import query_arguments
from gpujl.backends.cupy import library
from gpujl.backends.cupy.launch import Launch, blocks_for
from gpujl.backends.cupy.sources import variant
from gpujl.maps import codes

_CODES, _QUERIES = 8, 4  # That a warp scores together.
_HELD = 32  # Scores that a lane chooses among.
_MOST_CHOSEN = 128  # Of a warp's scores. Beyond this the host chooses.


def scores(queries: codes.Queries, rows: DeviceView, out: DeviceView) -> None:
    arguments, together = query_arguments(library, queries, rows), min(_QUERIES, len(out))
    word = np.dtype("u1" if (rows.address | rows.strides[0] | rows.shape[1]) % 4 else "u4")
    kernel = variant("scores", Word=word, kBits=queries.bits, kCodes=_CODES, kQueries=together)
    warps = -(-len(rows) // _CODES) * -(-len(out) // together)
    Launch(kernel, **arguments)(blocks_for(32 * warps), rows, out)


def best(queries: codes.Queries, rows: DeviceView, count: int) -> np.ndarray:
    found = memory.scratch(library, rows, (len(queries.vectors), len(rows)), FLOAT32)
    scores(queries, rows, found)
    if count > _MOST_CHOSEN:
        return codes.least(codes.ranks(library.download(found)), count)
    segments = -(-len(rows) // (32 * _HELD))
    keys = memory.scratch(library, rows, (len(found), segments * count), np.dtype(np.uint64))
    launch = Launch(variant("best", kHeld=_HELD), width=len(rows), segments=segments, count=count)
    launch(blocks_for(32 * len(found) * segments), found, keys)
    return library.download(keys)
