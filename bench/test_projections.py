"""The projections at their headline shapes."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import gpujl
from gpujl.jobs.peers import Contender, in_threads, matmul, memory_pass, ours
from gpujl.projections import base


def stored(p):
    return gpujl.Gaussian(p.in_dim, p.out_dim).matrix().T


@pytest.mark.parametrize("d, k, target", [(768, 256, "6"), (1536, 256, "8"), (4096, 512, "15")])
def test_fjlt(race, batch, d, k, target):
    p, x = gpujl.FJLT(d, k), batch(d)
    out = np.empty((len(x), k), x.dtype)
    reading = memory_pass("reading the input", np.max, x)
    peers = (matmul(stored(p), x, out), target), (reading, "aim 0.67")
    race(f"FJLT {d}->{k}", ours(p, x, out), *peers, x=x)


def test_sparse_on_dense_rows(race, batch):
    p, x = gpujl.SparseJL(4096, 512, nnz=8), batch(4096)
    out = np.empty((len(x), 512), x.dtype)
    race("SparseJL nnz=8 4096->512", ours(p, x, out), (matmul(stored(p), x, out), "8, aim 15"), x=x)


def test_sparse_on_sparse_rows(race):
    """scikit-learn takes no ``out`` and has one thread, so ours share its rows out."""
    rng, count, width = np.random.default_rng(0), 100_000, 2**20
    columns = np.sort(rng.integers(width, size=(count, 100), dtype=np.int32)).ravel()
    starts = np.arange(0, len(columns) + 1, 100, dtype=np.int32)
    x = sparse.csr_array((rng.standard_normal(len(columns), np.float32), columns, starts))
    x.resize(count, width)
    p, step = gpujl.SparseJL(width, 256, nnz=8), -(-count // gpujl.get_num_threads())
    parts = [x[i : i + step] for i in range(0, count, step)]

    def peer(name, density, dense, threaded=True):
        fitted = SparseRandomProjection(256, density=density, dense_output=dense, random_state=0)
        transform = fitted.fit(x[:1]).transform
        return Contender(name, in_threads(transform, parts if threaded else [x]))

    race(
        "SparseJL nnz=8, CSR 2^20->256",
        ours(p, x, np.empty((count, 256), np.float32)),
        (peer("scikit-learn default, as called", "auto", False, threaded=False), "1.5, aim 4"),
        (peer("the same, threaded, dense output", "auto", True), ""),
        (peer("the same, at equal density", 8 / 256, True), "20"),
        x=x,
        laps=3,
    )


def test_one_row(race, batch):
    p, x = gpujl.FJLT(1536, 256), batch(1536, 1)
    p(x)  # Loading the kernel must not decide the length of a lap.
    matrices = [np.array(stored(p), np.float32, order=order) for order in "CF"]
    peers = [Contender("x @ M", lambda m=m: x @ m) for m in matrices]
    peer = min(peers, key=lambda peer: min(peer.seconds() for _ in range(200)))
    race("FJLT 1536->256, one row", Contender("gpujl", lambda: p(x)), (peer, "1, aim 2"))


@pytest.mark.parametrize("count", [100, None])
def test_gaussian_built_and_applied(race, batch, count):
    x = batch(4096, count)

    def fresh():
        base._latest.clear()  # Or the matrix would be found in the cache.
        return gpujl.Gaussian(4096, 512)(x)

    theirs = Contender("scikit-learn", lambda: GaussianRandomProjection(512).fit_transform(x))
    race(f"Gaussian 4096->512, new, {len(x)} rows", Contender("gpujl", fresh), (theirs, "1"), x=x)


def test_gaussian_again(race, batch):
    p, x = gpujl.Gaussian(4096, 512), batch(4096)
    out = np.empty((len(x), 512), x.dtype)
    race("Gaussian 4096->512, again", ours(p, x, out), (matmul(stored(p), x, out), "0.91"), x=x)


def test_torch_forward_and_backward(race, batch):
    import torch

    x = torch.from_numpy(batch(4096)).requires_grad_()
    upstream = torch.from_numpy(batch(512, len(x)))

    def step(name, layer):
        return Contender(name, lambda: torch.autograd.grad(layer(x), x, upstream))

    linear = torch.nn.Linear(4096, 512, bias=False).requires_grad_(False)
    layer = gpujl.torch.RandomProjection(gpujl.FJLT(4096, 512))
    race("torch, both passes, 4096->512", step("gpujl", layer), (step("nn.Linear", linear), "8"))
