"""Numba's CUDA simulator, with the array interface and the few calls that it lacks."""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np

from gpujl import backends


@contextmanager
def installed():
    from numba import cuda
    from numba.cuda.simulator.cudadrv import devicearray

    from gpujl.backends.numba import driver

    fake = devicearray.FakeCUDAArray

    def from_interface(desc, owner=None, sync=True):
        return fake(np.asarray(SimpleNamespace(__array_interface__=desc, owner=owner)))

    def strict(access):
        def checked(self, index, *value):
            if any(i < 0 for i in np.atleast_1d(index)):
                raise IndexError("a negative index, which the simulator would let wrap")
            return access(self, index, *value)

        return checked

    within = devicearray.FakeWithinKernelCUDAArray
    patches = [
        (fake, "__cuda_array_interface__", property(lambda self: self._ary.__array_interface__)),
        (within, "__getitem__", strict(lambda self, i: self._item._ary[i])),
        (
            within,
            "__setitem__",
            strict(lambda self, i, value: self._item._ary.__setitem__(i, value)),
        ),
        (cuda, "from_cuda_array_interface", from_interface),
        (cuda, "get_current_device", lambda: SimpleNamespace(id=0, name="simulator")),
        (driver, "_device_of", lambda view: 0),
        (driver, "THREADS", 3),  # Each is a thread of the host. An odd count tests the strides.
        (driver, "_MOST_BLOCKS", 2),
    ]
    with ExitStack() as stack:
        for owner, name, value in patches:
            stack.enter_context(mock.patch.object(owner, name, value, create=True))
        stack.callback(backends.get.cache_clear)
        yield
