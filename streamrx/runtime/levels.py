"""From the levels that the receiver has measured on its samples to the input's own."""

from dataclasses import replace

import numpy as np

from streamrx.frame import Frame
from streamrx.sources.scale import AS_GIVEN, Scale, Scales
from streamrx.stages.measure import Csi, FailedHeader


def rescaled(frame: Frame, scale: Scale) -> Frame:
    """In place, for a frame that nobody else has yet: a copy would take as long as decoding an ACK does."""
    if scale != AS_GIVEN and frame.power_dbfs is not None:
        vars(frame).update(
            power_dbfs=frame.power_dbfs + scale.dbfs, csi=frame.csi and in_units(frame.csi, scale)
        )
    return frame


def in_units(csi: Csi, scale: Scale) -> Csi:
    return replace(csi, gain=csi.gain * np.reshape(scale.units, (-1, 1, 1)))


def rescaled_headers(failed: tuple[FailedHeader, ...], scales: Scales) -> tuple[FailedHeader, ...]:
    return tuple(
        each._replace(power_dbfs=each.power_dbfs + scales.of_frame(each.start).dbfs) for each in failed
    )
