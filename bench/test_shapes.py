"""The shapes that a tuned path tends to miss, each against the matmul that it replaces."""

import numpy as np
import pytest
from scipy import sparse

import gpujl
from gpujl.jobs.peers import Contender, matmul, ours

KINDS = pytest.mark.parametrize("kind", [gpujl.FJLT, gpujl.SparseJL])


def against_matmul(race, label, p, x):
    matrix = gpujl.Gaussian(p.in_dim, p.out_dim).matrix().T
    out = np.empty((len(x), matrix.shape[1]), x.dtype)
    # BLAS has no float16, so the matmul is handed float32 for free.
    wide = [a.astype(np.float32) if a.itemsize == 2 else a for a in (x, out)]
    peer = matmul(matrix, *wide)
    work = f"{type(p).__name__} {p.in_dim}->{p.out_dim}{label}"
    race(work, ours(p, x, out), (peer, "1" * (p.in_dim >= 300)), x=x, laps=4)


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
@pytest.mark.parametrize("count", [32, 1000])
def test_batches(race, batch, kind, d, k, count):
    against_matmul(race, f", batch of {count}", kind(d, k), batch(d, count))


@KINDS
@pytest.mark.parametrize("d, k", [(768, 256), (4096, 512)])
@pytest.mark.parametrize("case", ["Fortran order", "adjoint"])
def test_against_the_plain_call(race, batch, kind, d, k, case):
    p, x = kind(d, k), batch(d)
    out = p(x)
    call = (
        (p.adjoint, out.copy(), x.copy()) if case == "adjoint" else (p, np.asfortranarray(x), out)
    )
    forward = ours(p, x, out, "forward, in C order"), "0.71, aim 0.91"
    race(f"{kind.__name__} {d}->{k}, {case}", ours(*call), forward, laps=4)


@pytest.mark.parametrize("kind", [gpujl.FJLT, gpujl.SparseJL, gpujl.Rotation, gpujl.Gaussian])
@pytest.mark.parametrize("density", [0.001, 0.02, 0.1, 0.5])
def test_csr_at_any_density(race, kind, density):
    p, x = (
        kind(1200, 256),
        sparse.random_array((20_000, 1200), density=density, rng=0, dtype="f").tocsr(),
    )
    peer = Contender("toarray() and the dense call", lambda: p(x.toarray())), "0.9, aim 1"
    race(
        f"{kind.__name__} 1200->256, CSR at {density}",
        Contender("gpujl", lambda: p(x)),
        peer,
        laps=3,
    )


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
