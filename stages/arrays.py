"""Arrays by their elements, for annotations. Those of a kernel's arguments are in `simd`."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Complexes = NDArray[np.complex64]
Bits = NDArray[np.uint8]
Indices = NDArray[np.int32]
Doubles = NDArray[np.float64]
Counts = NDArray[np.int64]
Phasors = NDArray[np.complex128]
