"""Array annotations that the front end's kernels need besides the common ones."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.simd.kernel import reads, writes

Doubles = NDArray[np.float64]
Counts = NDArray[np.int64]
Phasors = NDArray[np.complex128]

Doubles1 = Annotated[Doubles, reads(np.float64, 1)]
Doubles2 = Annotated[Doubles, reads(np.float64, 2)]
Counts1 = Annotated[Counts, reads(np.int64, 1)]
Phasors1 = Annotated[Phasors, reads(np.complex128, 1)]
OutDoubles1 = Annotated[Doubles, writes(np.float64, 1)]
OutDoubles2 = Annotated[Doubles, writes(np.float64, 2)]
OutCounts1 = Annotated[Counts, writes(np.int64, 1)]
