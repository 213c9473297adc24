"""Linear sketches of a stream of (key, delta) updates, in memory that depends on ``size`` alone."""

from gpujl.sketch.base import Sketch, load
from gpujl.sketch.second_moment import GaussianSketch, TugOfWar
from gpujl.sketch.stable import StableSketch

__all__ = ["GaussianSketch", "Sketch", "StableSketch", "TugOfWar", "load"]
