"""Fast Johnson-Lindenstrauss random projections: one seed, one matrix, on any device.

The names in ``__all__`` are public. The layout of the modules behind them is not.
"""

from gpujl._threads import get_num_threads, set_num_threads
from gpujl.projections.base import Projection, load
from gpujl.projections.functions import flip_signs, fwht, project
from gpujl.projections.hadamard import FJLT, SRHT
from gpujl.projections.sparse import SparseJL

__version__ = "0.1.0"
__all__ = [
    "FJLT",
    "SRHT",
    "Projection",
    "SparseJL",
    "flip_signs",
    "fwht",
    "get_num_threads",
    "load",
    "project",
    "set_num_threads",
]
