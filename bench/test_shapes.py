"""The shapes that a tuned path tends to miss, each against the matmul that it replaces."""

import numpy as np
import pytest

import gpujl
from gpujl.jobs.peers import Contender, matmul, memory_pass, ours

KINDS = pytest.mark.parametrize("kind", [gpujl.FJLT, gpujl.SparseJL])


def against_matmul(race, label, p, x, adjoint=False):
    matrix = gpujl.Gaussian(p.in_dim, p.out_dim).matrix()
    call, matrix = (p.adjoint, matrix) if adjoint else (p, matrix.T)
    out = np.empty((len(x), matrix.shape[1]), x.dtype)
    # BLAS has no float16, so the matmul is handed float32 for free.
    wide = [a.astype(np.float32) if a.itemsize == 2 else a for a in (x, out)]
    peer = matmul(matrix, *wide)
    work = f"{type(p).__name__} {p.in_dim}->{p.out_dim}{label}"
    race(work, ours(call, x, out), (peer, "1" * (p.in_dim >= 300)), x=x, laps=4)


@KINDS
@pytest.mark.parametrize(
    "d, k", [(100, 32), (300, 100), (384, 128), (768, 100), (1000, 256), (1025, 256), (3072, 256)]
)
def test_widths(race, batch, kind, d, k):
    against_matmul(race, "", kind(d, k), batch(d))


@KINDS
@pytest.mark.parametrize("dtype", ["float16", "float64"])
def test_types(race, batch, kind, dtype):
    against_matmul(race, f", {dtype}", kind(768, 256), batch(768).astype(dtype))


@KINDS
@pytest.mark.parametrize("d, k", [(300, 100), (768, 256)])
@pytest.mark.parametrize("count", [1, 32, 1000])
def test_batches(race, batch, kind, d, k, count):
    against_matmul(race, f", batch of {count}", kind(d, k), batch(d, count))


@KINDS
def test_fortran_order(race, batch, kind):
    against_matmul(race, ", Fortran order", kind(768, 256), np.asfortranarray(batch(768)))


@KINDS
@pytest.mark.parametrize("d, k", [(768, 256), (4096, 512)])
def test_adjoints(race, batch, kind, d, k):
    against_matmul(race, ", adjoint", kind(d, k), batch(k, 2**26 // d), adjoint=True)


@pytest.mark.parametrize("p", [gpujl.FJLT(10**8, 4096), gpujl.SparseJL(10**8, 4096, nnz=8)])
def test_one_long_row(race, batch, p):
    x = batch(10**8, 1)
    reading = memory_pass("reading the input", np.max, x.reshape(100, -1))
    work = f"{type(p).__name__} nnz={p.nnz} 10^8->4096, one row"
    race(work, Contender("gpujl", lambda: p(x)), (reading, ""), laps=3)


@KINDS
def test_ten_times_the_rows(race, batch, kind):
    p, x = kind(768, 256), batch(768, 400_000)
    out = np.empty((len(x), 256), x.dtype)
    more = ours(p, x, out, "ten times the rows")
    race(f"{kind.__name__} 768->256", ours(p, x[:40_000], out[:40_000]), (more, "10"), laps=4)


@pytest.mark.parametrize("p", [gpujl.FJLT(1025, 256), gpujl.SparseJL(4096, 512, nnz=32)])
def test_two_threads(race, batch, p):
    x = batch(p.in_dim)
    out = np.empty((len(x), p.out_dim), x.dtype)

    def on(threads):
        def call():
            gpujl.set_num_threads(threads)
            p(x, out=out)
            gpujl.set_num_threads(None)

        return call

    work = f"{type(p).__name__} nnz={p.nnz} {p.in_dim}->{p.out_dim}, two threads"
    race(work, Contender("gpujl", on(2)), (Contender("one thread", on(1)), "1.6"))
