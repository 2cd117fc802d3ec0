"""The legacy preamble, with which every format begins: its tones, its training and where its fields end."""

import numpy as np

from streamrx.stages.dot11.scrambler import scrambling_sequence
from streamrx.stages.dot11.tone_plan import TonePlan

SAMPLE_RATE = 20e6
LEGACY_FFT = 64
LEGACY_TONES = np.setdiff1d(np.arange(-26, 27), [0])
_PILOT_TONES = np.array([-21, -7, 7, 21])

LEGACY_PLAN = TonePlan(
    fft_size=LEGACY_FFT,
    sample_rate=SAMPLE_RATE,
    guard=16,
    data_tones=np.setdiff1d(LEGACY_TONES, _PILOT_TONES),
    pilot_tones=_PILOT_TONES,
    empty_bins=np.arange(29, 36),  # Later formats fill two more tones on each side.
)

L_LTF_SIGNS = "++--++-+-++++++--++-+-++++" + "+--++-+-+-----++--+-+-++++"
L_STF = (1 + 1j) / np.sqrt(2) * LEGACY_PLAN.spectrum(LEGACY_TONES[LEGACY_TONES % 4 == 0], "+-+--+--++++")
"""The short training (eq. 19-8)."""
L_LTF = LEGACY_PLAN.spectrum(LEGACY_TONES, L_LTF_SIGNS)
"""The long training (eq. 19-11)."""

L_LTF_ENDS = (256, 320)
"""Where its two periods end, in samples from the frame's start."""
SIG_ENDS = (400, 480, 560)
"""Where L-SIG ends, and the two symbols that a later format's own signal field takes."""
LONGEST_ANNOUNCED = 109_680
"""In samples: 5484 us, the most that L-SIG can announce."""
LONGEST_FRAME = 200_000
"""10 ms, which only a greenfield frame can last."""

PILOT_POLARITY = 1 - 2 * scrambling_sequence(127, 127).astype(np.int64)
"""p_n, counted from L-SIG as 0 (17.3.5.10)."""
LEGACY_PILOTS = np.asarray(PILOT_POLARITY[:, None, None] * [[1, 1, 1, -1]], np.float32)
"""(127, 1, 4), likewise."""
LEGACY_SHIFTS = {1: (0,), 2: (0, -4), 3: (0, -2, -4), 4: (0, -1, -2, -3)}
"""Cyclic shifts in samples, by the number of antennas (Table 19-9)."""
