"""Complex scalars, for use inside kernels."""

import math

from streamrx.stages.simd.kernel import inlined


@inlined
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def phasor(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@inlined
def angle_of(z: complex) -> float:
    return math.atan2(z.imag, z.real)
