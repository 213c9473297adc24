"""Scores of packed codes. A thread owns a score, and the host chooses the best."""

import math
from typing import Any

import numpy as np
from numba import cuda

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import FLOAT32
from gpujl.backends.cuda import memory
from gpujl.backends.cuda.codes import query_arguments
from gpujl.backends.numba import library
from gpujl.backends.numba.launch import Launch, Pointer, blocks_for, device_function
from gpujl.maps import codes


@device_function
def _read_float(code: Pointer, at: int) -> Any:
    bits = np.int64(0)
    for n in range(4):
        bits |= np.int64(code[at + n]) << 8 * n
    return np.uint32(bits).view(np.float32)


def _scores(
    x: Pointer,
    x_stride: int,
    y: Pointer,
    y_stride: int,
    rows: int,
    bits: int,
    count: int,
    size: int,
    vectors: Pointer,
    pitch: int,
    terms: Pointer,
    metric: int,
    of_product: Any,
    of_squares: Any,
    of_original: Any,
) -> None:
    top = (1 << bits) - 1
    for item in range(cuda.grid(1), rows * count, cuda.gridsize(1)):
        query, at, twice = item // count, item % count * x_stride, np.float32(0)
        for j in range(size * 8 // bits):
            level = np.int64(x[at + (j * bits >> 3)]) >> (8 - bits - (j * bits & 7)) & top
            twice += np.float32(2 * level - top) * vectors[query * pitch + j]
        squares, original = _read_float(x, at + size), _read_float(x, at + size + 8)
        total = of_product * _read_float(x, at + size + 4) * twice / np.float32(2)
        total += of_squares * squares + of_original * original + terms[2 * query]
        gain = np.float32(0 if metric and original == 0 else 1)
        if metric == 2 and original != 0:
            gain /= math.sqrt(original)
        y[query * y_stride + item % count] = total * terms[2 * query + 1] * gain


def scores(queries: codes.Queries, rows: DeviceView, out: DeviceView) -> None:
    launch = Launch(_scores, bits=queries.bits, **query_arguments(library, queries, rows))
    launch.on_rows(blocks_for(len(out) * len(rows)), rows, out)


def best(queries: codes.Queries, rows: DeviceView, count: int) -> np.ndarray:
    found = memory.scratch(library, rows, (len(queries.vectors), len(rows)), FLOAT32)
    scores(queries, rows, found)
    return codes.least(codes.ranks(library.download(found)), count)
