"""Compiled kernels, the explicit vectors that they compute with, and their structs, as one namespace."""

from streamrx.stages.simd.compiled import *  # noqa: F403
from streamrx.stages.simd.struct_type import *  # noqa: F403
from streamrx.stages.simd.structs import *  # noqa: F403
from streamrx.stages.simd.vectors import *  # noqa: F403
