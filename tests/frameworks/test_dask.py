import os
import pickle
import signal
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import gpujl
from gpujl import _execute
from gpujl.sketch import TugOfWar

X = np.random.default_rng(0).standard_normal((60, 64), np.float32)


@pytest.mark.parametrize("chunks", [(60, 64), (7, 64), (11, 10), ((0, 60), (1, 63))])
@pytest.mark.parametrize("given", [np.asarray, sparse.csr_array, sparse.csr_matrix])
def test_any_chunking(chunks, given):
    x = da.from_array(X, chunks).map_blocks(given)
    for call in gpujl.FJLT(64, 8), gpujl.SparseJL(64, 8), gpujl.SRHT(70, 64).adjoint, gpujl.fwht:
        y = call(x)
        assert isinstance(y, da.Array) and y.dtype == np.float32 and type(y._meta) is np.ndarray
        assert np.array_equal(y.compute(), call(given(X)))


def test_other_shapes():
    x = da.from_array(X, (9, 20))
    for view in lambda a: a[0], lambda a: a.reshape(3, 20, 64), lambda a: a[a[:, 0] > 0]:
        assert np.array_equal(gpujl.project(view(x), 8).compute(), gpujl.project(view(X), 8))


def test_it_is_lazy_small_and_keeps_to_one_thread(monkeypatch):
    threads, apply = [], _execute.apply
    monkeypatch.setattr(
        _execute, "apply", lambda *a: threads.append(gpujl.get_num_threads()) or apply(*a)
    )
    p, x = gpujl.Gaussian(4096, 512), da.ones((8, 4096), chunks=(4, -1))
    y = p(x)
    assert not threads and len(pickle.dumps(y)) < len(pickle.dumps(x)) + 2000
    assert y.name == p(x).name != gpujl.Gaussian(4096, 512, seed=1)(x).name
    y.compute()
    assert threads == [1, 1]
    with pytest.raises(ValueError, match="4095 columns"):
        p(x[:, 1:])
    with pytest.raises(TypeError, match="lazy"):
        p(x, out=y)


def test_device_chunks_stay_on_the_device(gpu):
    meta = gpu.empty((0, 0), np.float32)
    x = da.Array({("x", 0, 0): gpu.asarray(X)}, "x", ((60,), (64,)), meta=meta)
    y = gpujl.project(x, 8)
    chunk = y.to_delayed()[0, 0].compute(scheduler="sync")
    assert type(y._meta) is type(chunk) is gpu.ndarray
    np.testing.assert_allclose(chunk.get(), gpujl.project(X, 8), atol=1e-5)


def test_on_a_cluster_of_processes(cli, tmp_path):
    def die_once(block, block_id=None):
        if block_id[0] == 5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", processes=True, **options) as cluster, Client(cluster):
        p, x = gpujl.FJLT(64, 8), da.from_array(X, (6, 64)).map_blocks(die_once, meta=X[:0])
        assert np.array_equal(p(x).compute(), p(X)) and (tmp_path / "killed").exists()

        keys = np.arange(1000) % 37
        parts = [dask.delayed(lambda k: TugOfWar(64).update(k))(k) for k in np.split(keys, 4)]
        assert dask.delayed(sum)(parts).compute() == TugOfWar(64).update(keys)

        Path("shards").mkdir()
        for i, shard in enumerate(np.split(X, 3)):
            np.save(f"shards/{i}.npy", shard)
        cli(
            "project",
            "shards",
            "out",
            "--dim",
            8,
            "--backend",
            "cpu",
            "--scheduler",
            cluster.scheduler_address,
        )
        assert np.array_equal(np.concatenate([np.load(f"out/{i}.npy") for i in range(3)]), p(X))


def test_wide_sparse_blocks_keep_their_rows():
    x, p = sparse.random_array((200, 2**26), density=1e-7, rng=0).tocsr(), gpujl.SparseJL(2**26, 8)
    y = p(da.from_array(x, (100, 2**25), asarray=False, meta=x[:0, :0]))
    assert y.chunks[0] == (100, 100) and np.array_equal(y.compute(), p(x))
