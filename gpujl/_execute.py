"""Running a map on an array: find the plan, check or make the result, and run the plan."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpujl import _checks, _plans, backends, maps
from gpujl._plans import Plan
from gpujl.arrays import Csr, DeviceView, as_array, device
from gpujl.arrays.dtypes import result_dtype
from gpujl.arrays.layout import by_rows, has_flat_rows, is_broadcast
from gpujl.backends.cuda import memory, streams
from gpujl.maps import LinearMap

HostArray = np.ndarray | Csr[np.ndarray]
DeviceArray = DeviceView | Csr[DeviceView]


def apply(m: LinearMap, x: object, out: Any, backend: str | None) -> Any:
    """Apply ``m`` to the last axis of anything but a tensor or a Dask array."""
    array = as_array(x)
    if isinstance(array, np.ndarray):
        return on_host(m, array, out, backend)
    if isinstance(array, DeviceView) or isinstance(array.data, DeviceView):
        return on_device(m, array, out, backend)
    return on_host(m, array, out, backend)


def dtype_of(m: LinearMap, given: np.dtype) -> np.dtype:
    """Of the result."""
    dtype = result_dtype(given)
    return np.dtype(np.uint8) if m.coding else dtype


def check_out(out: Any, shape: tuple[int, ...], dtype: object) -> None:
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}, but the result has shape {shape}")
    if out.dtype != dtype and not (
        isinstance(out, np.ndarray) and out.dtype.newbyteorder() == dtype
    ):
        raise TypeError(f"out has dtype {out.dtype}, but the result has dtype {dtype}")


def _check_writable(out: np.ndarray | DeviceView, read_only: bool) -> None:
    if read_only:
        raise ValueError("out is read-only")
    if is_broadcast(out):
        raise ValueError("out is a broadcast view: several results would share one place")


def _host_plan(m: LinearMap, x: HostArray, backend: str | None) -> Plan:
    maps.result_shape(m, x.shape)
    name, given, sparse = backend or "cpu", x.dtype, isinstance(x, Csr)
    if backends.on_gpu(name) and sparse and m.coding:  # Sparse rows are encoded on the host.
        name = "cpu"

    def on_gpu(rows: DeviceArray, target: DeviceView) -> None:
        _device_plan(m, rows, name, target.device).run(rows, target)

    def build() -> Any:
        if backends.on_gpu(name):
            return partial(backends.gpu(name).from_host, on_gpu)
        return backends.plan(backends.host(name), m, given, sparse)

    return _plans.make((m, backend, given, type(x)), dtype_of(m, given), build)


def on_host(m: LinearMap, x: HostArray, out: object, backend: str | None) -> Any:
    plan = _plans.find((m, backend, x.dtype, type(x))) or _host_plan(m, x, backend)
    plan.used, shape = True, x.shape
    is_matrix = len(shape) == 2 and shape[1] == plan.takes
    shape = (shape[0], plan.gives) if is_matrix else maps.result_shape(m, shape)
    if out is not None:
        _into(m, plan, x, out, shape)
        return out
    if math.prod(shape) > 2**27:
        _checks.fits("the result", shape, plan.dtype.itemsize)
    result = np.empty(shape, plan.dtype)
    if is_matrix and shape[0] and plan.gives:
        plan.run(x, result)
    else:
        _by_rows(plan, x, result)
    return result


def _into(m: LinearMap, plan: Plan, x: HostArray, out: object, shape: tuple[int, ...]) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"x is on the host, so out must be a NumPy array, not {type(out).__name__}")
    target = np.asarray(out)
    check_out(target, shape, plan.dtype)
    _check_writable(target, not target.flags.writeable)
    if isinstance(x, np.ndarray) and np.may_share_memory(x, target):
        same = x is target or _same_place(x.ctypes.data, x, target.ctypes.data, target)
        x = x if same and maps.works_in_place(m) else x.copy()
    if target.dtype.isnative:
        return _by_rows(plan, x, target)
    _by_rows(plan, x, target.view(plan.dtype))  # Kernels write native bytes.
    target.byteswap(inplace=True)


def _by_rows(plan: Plan, x: HostArray, out: np.ndarray) -> None:
    if out.size == 0:
        return
    if out.ndim == 2:
        plan.run(x, out)
    elif out.ndim == 1 and isinstance(x, np.ndarray):
        plan.run(x[None], out[None])
    elif isinstance(x, np.ndarray):
        by_rows(plan.run, x, out)
    elif has_flat_rows(out):
        plan.run(x, out.reshape(-1, plan.gives))
    else:
        plan.run(x, rows := np.empty((len(x), plan.gives), plan.dtype))
        out[...] = rows.reshape(out.shape)


def _same_place(here: int, x: Any, there: int, out: Any) -> bool:
    return (here, x.strides, x.dtype.itemsize) == (there, out.strides, out.dtype.itemsize)


def _device_plan(m: LinearMap, x: DeviceArray, name: str, number: int | None) -> Plan:
    """The device ``number`` must be current."""
    if (plan := _plans.find(key := (m, name, x.dtype, type(x), number))) is None:
        maps.result_shape(m, x.shape)
        backend, given, sparse = backends.gpu(name), x.dtype, isinstance(x, Csr)
        with memory.planning(x.data if isinstance(x, Csr) else x):
            plan = _plans.make(
                key, dtype_of(m, given), lambda: backends.plan(backend, m, given, sparse)
            )
    plan.used = True
    return plan


def on_device(m: LinearMap, x: DeviceArray, out: object, backend: str | None) -> Any:
    first = x.data if isinstance(x, Csr) else x
    home = backends.owner_of(first)  # The library that makes the result.
    library = backends.gpu(home)
    if (number := streams.device_of(first, library)) != library.current_device():
        with streams.on(number):
            return on_device(m, x, out, backend)
    shape = maps.result_shape(m, x.shape)
    if m.coding and isinstance(x, Csr):
        backend = "cpu"
    if backend is not None and not backends.on_gpu(backend):
        target = _target(library, first, out, shape, dtype_of(m, x.dtype))
        memory.assign(library, target, on_host(m, to_host(x), None, backend))
        return target.owner
    plan = _device_plan(m, x, backend or home, number)
    target = _target(library, first, out, shape, plan.dtype)
    if 0 in shape:
        return target.owner
    if first.stream:
        memory.keep_if_captured(first.stream, plan)
    if (theirs := target.stream) != first.stream:
        streams.follow(first.stream, theirs)
        target = replace(target, stream=first.stream)
    if out is not None and isinstance(x, DeviceView) and _clashes(m, x, target):
        x = memory.copy_of(backends.gpu(backend or home), x)
    if len(shape) == 2:
        plan.run(x, target)
    elif isinstance(x, Csr):
        plan.run(x, target.reshape((len(x), plan.gives)))
    else:
        by_rows(plan.run, x, target)
    if theirs != first.stream:
        streams.follow(theirs, first.stream)
    return target.owner


def _target(
    library: backends.GpuBackend,
    x: DeviceView,
    out: object,
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> DeviceView:
    if out is None:
        return library.empty(shape, dtype, x.stream)
    if not (isinstance(out, DeviceView) or device.on_device(out)):
        raise TypeError(f"x is on a GPU, so out must be a device array, not {type(out).__name__}")
    view = out if isinstance(out, DeviceView) else x if out is x.owner else device.describe(out)
    check_out(view, shape, dtype)
    _check_writable(view, view.read_only)
    if streams.device_of(view, library) != x.device:
        raise ValueError(f"x is on cuda:{x.device}, but out is on cuda:{view.device}")
    return view


def _clashes(m: LinearMap, x: DeviceView, out: DeviceView) -> bool:
    if maps.works_in_place(m) and _same_place(x.address, x, out.address, out):
        return False
    (low, high), (out_low, out_high) = x.extent(), out.extent()
    return low < out_high and out_low < high


def to_host(x: HostArray | DeviceArray) -> HostArray:
    if isinstance(x, Csr):
        return x.moved(_fetched)
    return _fetched(x)


def _fetched(x: np.ndarray | DeviceView) -> np.ndarray:
    if isinstance(x, np.ndarray):
        return x
    library = backends.gpu(backends.owner_of(x))
    if (number := streams.device_of(x, library)) == library.current_device():
        return memory.fetch(library, x)
    with streams.on(number):
        return memory.fetch(library, x)
