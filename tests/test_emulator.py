"""Each of the emulator's checks, shown to fail on a bug planted in the shipped code."""

import numpy as np
import pytest
from emulator import cupy
from emulator.machine import DeviceError

import gpujl
from gpujl.backends.cupy import driver, sources, tuning


def transform():
    return gpujl.fwht(cupy.asarray(np.ones((3, 4096), np.float32)), sign_seed=1).get()


def wide():
    return gpujl.FJLT(9000, 8)(cupy.asarray(np.ones((1, 9000), np.float32))).get()


def hashed():
    return gpujl.SparseJL(130, 16)(cupy.asarray(np.ones((3, 130), np.float32))).get()


def last_of_many():
    cupy.state.last_blocks = 1
    x = cupy.empty((2**19 + 1, 4096), np.float16)
    return gpujl.fwht(x, out=x)[-1].get()


@pytest.mark.parametrize(
    "call, old, new, message",
    [
        (
            transform,
            "write<In>();\n      __syncthreads();",
            "write<In>();",
            "uninitialised|missing barrier",
        ),
        (
            transform,
            "write<Middle>();\n      __syncthreads();",
            "write<Middle>();",
            "missing barrier after a",
        ),
        (wide, "__syncthreads();  // It also ends", "//", "missing barrier|uninitialised"),
        (
            transform,
            "write<In>();\n      __syncthreads();",
            "write<In>(); __syncthreads(); if (threadIdx.x < 64) return;",
            "divergent",
        ),
        (hashed, "sums[i] = 0;", ";", "uninitialised shared"),
        (hashed, "whole = packed(x, x_stride, width)", "whole = true", "misaligned"),
        (hashed, "if (j < count) loaded.set", "if (j <= count) loaded.set", "overrun of global"),
        (transform, "kSize + kSize / kValues", "kSize + kSize / 8", "overrun of shared"),
        (transform, "y += origin +", "y +=", "block order"),
        (
            transform,
            "y += origin +",
            "y = (Y*)x; y -= offset(In::of_thread()); y +=",
            "write to an input",
        ),
        (
            transform,
            "int stride_bits, u64 key",
            "int stride_bits, int more, u64 key",
            "7 arguments for 8",
        ),
        (transform, "i64 total,", "int total,", "wrong type"),
        (transform, "Sum<X> scale) {", "double scale) {", "wrong type"),
        (last_of_many, "(block >> gap << (gap + kTileBits))", "int(block) * T::kSize", "overflow"),
    ],
)
def test_planted_kernel_bugs(gpu, monkeypatch, call, old, new, message):
    call()
    driver._kernel.cache_clear()
    monkeypatch.setattr(driver, "source", lambda name: sources.source(name).replace(old, new))
    with pytest.raises(DeviceError, match=message):
        call()


@pytest.mark.parametrize(
    "change, message",
    [
        ({0: 0}, "grid of 0"),
        ({0: 2**31}, "grid of"),
        ({1: 2048}, "block of 2048"),
        ({2: 2**18}, "over the limit"),
    ],
)
def test_planted_launch_bugs(gpu, monkeypatch, change, message):
    launch = driver.launch
    monkeypatch.setattr(
        driver, "launch", lambda v, *a: launch(v, *(change.get(i, x) for i, x in enumerate(a)))
    )
    with pytest.raises(DeviceError, match=message):
        transform()


@pytest.mark.parametrize(
    "name, fits", [("sm_75", False), ("sm_86", False), ("sm_80", True), ("sm_90", True)]
)
def test_each_device_has_its_own_shared_memory(monkeypatch, name, fits):
    monkeypatch.setattr(tuning, "passes", lambda bits, *_: [bits])
    with cupy.installed(name):
        call = lambda: gpujl.fwht(np.ones(2**15, np.float32), backend="cupy")  # noqa: E731
        if fits:
            assert call()[0] == pytest.approx(2**7.5)
        else:
            with pytest.raises(DeviceError, match="over the limit"):
                call()


def test_large_shared_memory_must_be_asked_for(gpu, monkeypatch):
    monkeypatch.setattr(driver, "_DEFAULT_SHARED", 2**20)
    with pytest.raises(DeviceError, match="over the limit of 49152"):
        gpujl.fwht(np.ones(2**14, np.float32), backend="cupy")


def test_a_missing_wait_gives_a_wrong_result(gpu, monkeypatch):
    monkeypatch.setattr(cupy.Stream, "synchronize", lambda self: None)
    assert gpujl.fwht(np.ones(4096, np.float32), backend="cupy")[0] != 64


def test_memory_freed_too_soon_is_caught(gpu):
    side, table = cupy.Stream(), cupy.asarray(np.ones(4))
    cupy.Stream.null.synchronize()
    with side:
        copy = table.copy()
        del table
        assert np.isnan(copy.get()).all()
    copy.set(driver.pinned((4,), np.dtype(float)))
    with pytest.raises(DeviceError, match="pinned memory was dropped"):
        copy.get()
