"""What the block pass knows of the frame that it is reading. It lasts from one block to the next.

Spectra are 64 bins, as rows of vectors for `simd.in_place`. Once the noise is known, each antenna is scaled
so that its variance is one.
"""

from typing import Any, NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes
from streamrx.stages.first_pass.tables import MOST_STREAMS, PILOTS, PUNCTURED, WIDEST
from streamrx.stages.frontend.fourier import ROWS
from streamrx.stages.frontend.history import Tuning
from streamrx.stages.limits import BLOCK_PASS_ANTENNAS

ANTENNAS = BLOCK_PASS_ANTENNAS

SEARCHING, AT_L_SIG, AT_LATER_FIELD, AT_TRAINING, IN_DATA, AT_END, DOUBTFUL = range(7)
AT_SIG_A, AT_LONG_TRAINING, IN_LONG_DATA = range(7, 10)
"""A frame's stages. Each is one function, which runs once the stream has come to `awaited`, and returns
the next."""

_BINS = ROWS, ROWS

ANTENNA = np.dtype(
    [
        ("ramp", np.complex64, _BINS),  # Takes the carrier offset out of a window, and scales it.
        ("spectrum", np.complex64, _BINS),  # Of the latest window
        ("trained", np.complex64, (MOST_STREAMS, *_BINS)),  # The channel, by least squares
        ("channel", np.complex64, (MOST_STREAMS, *_BINS)),  # The same, smoothed
        ("weights", np.complex64, (MOST_STREAMS, *_BINS)),  # The equaliser's
        ("pilot_channel", np.complex64, (MOST_STREAMS, PILOTS)),
    ],
    align=True,
)
LOOP = np.dtype([(name, np.float64) for name in ("value", "rate", "vv", "vr", "rr")])
"""A Kalman filter's state, with time in samples, and its covariance."""
FRAME = np.dtype(
    [
        ("antennas", ANTENNA, ANTENNAS),
        ("turns", np.complex64, _BINS),  # What takes the track out of the latest spectra
        ("points", np.complex64, (MOST_STREAMS, *_BINS)),  # The latest symbol's, times `snrs`
        ("snrs", np.float32, (MOST_STREAMS, *_BINS)),  # After the equaliser; zero but on the data tones
        ("recent", np.uint32, PUNCTURED + simd.WIDTH),  # The last few symbols' soft bits: see `demap`.
        ("ordered", np.uint32, WIDEST),  # The same in code order
        ("stage", np.int64),
        ("awaited", np.int64),
        # Tuning
        ("start", np.int64),
        ("cfo", np.float64),
        ("dc", np.complex64, ANTENNAS),
        ("gain", np.float32, ANTENNAS),
        ("noise", np.float64, ANTENNAS),  # After the gain
        ("misfit", np.float64, ANTENNAS),  # The squared errors behind `noise`, in its units
        ("freedom", np.float64),  # How many they are
        ("antenna_count", np.int64),
        ("live", np.int64),  # How many are not constant
        # The signal fields
        ("has_later_field", np.bool_),  # Whether one after L-SIG has passed its check
        ("mode", np.int64),
        ("signal", np.int64),
        ("length", np.int64),
        ("symbols", np.int64),
        ("samples", np.int64),
        # The training
        ("advance", np.int64),  # How many samples before its symbol's end a window ends
        ("delay", np.int64),  # How much later than `start` the frame truly began
        ("snr", np.float64),
        ("least_snr", np.float64),  # Of the antennas that are not constant
        ("precision", np.float64),  # One over the noise, with the error of the channel's estimate
        ("soft_scale", np.float64),  # A soft bit's steps for a nat
        # Tracking
        ("time", np.float64),  # The latest symbol's end, from the start
        ("phase", LOOP),
        ("tilt", LOOP),  # In radians a tone
        ("symbols_read", np.int64),
        ("absence", np.int64),
    ],
    align=True,
)


class Stream(NamedTuple):
    """As `History`."""

    samples: Complexes
    origin: int
    end: int


@simd.inlined
def tuning_of(stream: Stream, frame: Any) -> Tuning:
    """With the start as a column."""
    return Tuning(frame.start - stream.origin, frame.cfo, frame.dc, frame.gain)
