"""Following a frame symbol by symbol, by its pilots, and never looking ahead.

`state.py` has the model. A symbol that is struck gets a higher noise level, and has that much less say.
"""

import math
from typing import Any

import numpy as np

from streamrx.stages.burst import Observation
from streamrx.stages.frontend.arrays import Counts, Doubles, Phasors
from streamrx.stages.frontend.fourier import circle_of
from streamrx.stages.frontend.payload import following, loops, pilots
from streamrx.stages.frontend.payload.layout import Layout
from streamrx.stages.frontend.payload.state import ANTENNA, TRACK
from streamrx.stages.frontend.payload.training import Trained
from streamrx.stages.simd.kernel import Bits, Complexes

_SFO_DEVIATION = 25e-6
_DROOP_DEVIATION = 1e-6
"""The relative change in amplitude a sample, as when an amplifier warms up."""


class Tracker:
    """For antennas that share an oscillator."""

    def __init__(self, layout: Layout, trained: Trained, cfo_variance: float) -> None:
        plan, period, antennas = layout.plan, layout.period, len(trained.noise)
        self._layout, self._trained = layout, trained
        self._track: Any = np.zeros(1, TRACK)
        self._antennas: Any = np.zeros(antennas, ANTENNA)
        banks: Any = np.zeros(len(loops.GUESSES), loops.LOOP)
        self._channels: Any = np.empty((antennas, pilots.SPEEDS, *layout.pilots.shape[1:]), np.complex128)
        self._state = self._track, self._antennas, banks, self._channels
        following.start(
            trained.pilot_channel,
            trained.pilot_weights,
            plan.pilot_tones,
            trained.levels,
            loops.GUESSES,
            len(layout.training),
            cfo_variance * period**2,
            (_SFO_DEVIATION * period * 2 * math.pi / plan.fft_size) ** 2,
            (_DROOP_DEVIATION * period) ** 2,
            *self._state,
        )

    def follow(self, spectra: Complexes, row: int, early: Counts, seen: Observation, verdicts: Bits) -> bool:
        """Take spectra (symbols, antennas, FFT size), the layout's rows from `row` on.

        It fills in those symbols of `seen` and `verdicts`, and returns whether any noise scale is not one.
        """
        layout, plan = self._layout, self._layout.plan
        assert seen.noise_scale is not None
        return following.follow(
            spectra,
            early,
            row,
            layout.first_data,
            layout.times,
            layout.pilots,
            plan.data_tones,
            plan.empty_bins,
            circle_of(plan),
            self._trained.pilot_weights,
            plan.pilot_tones,
            seen.noise,
            self._trained.profile,
            *self._state,
            seen.received,
            seen.noise_scale,
            verdicts,
        )

    def steer(self, row: int, errors: Doubles) -> tuple[Phasors, Phasors]:
        """Pass on to `row` without its pilots, by errors that were measured in another way.

        `errors` is a row of phase and tilt, in radians at tone 0 and a tone, and a row of their weights,
        which may be zero. Returns the factors (antennas, FFT size) that take the track out, and the
        channel (antennas, streams, pilots) of pilots so treated.
        """
        layout = self._layout
        turns = np.empty((len(self._antennas), layout.plan.fft_size), np.complex128)
        pilot_channel = np.empty_like(self._channels[:, 0])
        following.steer(
            layout.times[row], errors, layout.plan.pilot_tones, *self._state, turns, pilot_channel
        )
        return turns, pilot_channel

    def saved(self) -> list[bytes]:
        """All that `restore` needs to come back to this point."""
        return [part.tobytes() for part in self._state]

    def restore(self, saved: list[bytes]) -> None:
        for part, content in zip(self._state, saved, strict=True):
            part[...] = np.frombuffer(content, part.dtype).reshape(part.shape)

    @property
    def cfo(self) -> float:
        """What the preamble left of the carrier offset, in radians a sample."""
        return float(self._track["cfo"][0]) / self._layout.period

    def delay_line(self) -> tuple[float, float]:
        """Symbols come early by a + b t samples, at the layout's time t."""
        time, delay, rate = (float(self._track[name][0]) for name in ("time", "delay", "delay_rate"))
        return delay - rate * time, rate

    def noise_levels(self) -> list[tuple[float, int]]:
        """For each antenna: the pilots' residuals, summed over the symbols not struck, and their count."""
        totals, counts = self._antennas["residuals"].tolist(), self._antennas["counted"].tolist()
        return list(zip(totals, counts, strict=True))
