"""Compiled kernels, and the explicit vectors that they compute with, as one namespace."""

from streamrx.stages.simd.compiled import *  # noqa: F403
from streamrx.stages.simd.vectors import *  # noqa: F403
