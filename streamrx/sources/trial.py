"""Trying a reading of some samples on the front end."""

import numpy as np
from numpy.typing import NDArray

from streamrx.acquisition import Acquisition
from streamrx.stages.frontend.statistics import Statistics


def survey(
    samples: NDArray[np.complex64], sample_rate: float, offset: float = 0.0, swap_iq: bool = False
) -> Statistics:
    """What the front end finds in (antennas, samples)."""
    acquisition = Acquisition(len(samples), sample_rate, offset, swap_iq)
    acquisition.push(np.ascontiguousarray(samples))
    acquisition.finish()
    return acquisition.statistics
