"""Saving the symbols that an interferer struck, where there are more antennas than streams.

The tracker goes first, and clean symbols end there. If it finds one struck, and it holds power from a
direction that is not the frame's, it is set back, and the symbol is equalised through a null. The points
are then put back through the channel, so that z = H s + n still holds, with the noise that is left.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Complexes, Counts, Phasors
from streamrx.stages.burst import ERASED, Observation
from streamrx.stages.frontend.history import Tuning
from streamrx.stages.frontend.ofdm.layout import Layout
from streamrx.stages.frontend.ofdm.strike_filter import RecentChannel, Strike
from streamrx.stages.frontend.ofdm.tracker import COASTING, DOUBTFUL, HELD, SILENT, Tracker
from streamrx.stages.phy.format import FrameFormat

Spectra = Callable[[Counts, Counts], Complexes]
"""From the symbols' ends and how early their windows lie, as `spectra_of`."""

_STRUCK = 2.5
"""A noise scale."""
_BEGUN, _ENDED = 3.0, 1.7
"""Times the usual power outside the frame's directions."""
_WORTHWHILE = 0.2
"""Nats a point."""
_CLEAR = 8.0
"""Nats."""
_PATIENCE, _LONGEST_REST = 5, 32
"""Symbols that are tried in vain before some are passed over, and the most that are."""


class StrikeNuller:
    """Drives one user's tracker, which fills in `seen` and `verdicts`."""

    def __init__(
        self,
        format: FrameFormat,
        layout: Layout,
        tuning: Tuning,
        tracker: Tracker,
        seen: Observation,
        verdicts: Bits,
        is_alone: bool,
    ) -> None:
        assert seen.noise_scale is not None
        self._format, self._layout, self._tracker = format, layout, tracker
        self._seen, self._scale, self._verdicts = seen, seen.noise_scale, verdicts
        # It needs to know the modulation on every tone, and so leaves frames for several users alone.
        self._spare = int(np.count_nonzero(tuning.gain)) - format.space_time_streams if is_alone else 0
        self._strike: Strike | None = None
        self._learned = self._failures = self._rested = 0

    def follow(self, spectra: Spectra, row: int, early: Counts) -> bool:
        """Read a row of the layout for each of `early`. Returns whether any noise scale is not one."""
        if self._spare < 1:
            return self._track(spectra, row, early)
        clean, is_scaled = 0, False
        if not self._strike:
            saved = self._tracker.saved()
            if not self._track(spectra, row, early):
                return False
            symbols = slice(*self._layout.counts[[row, row + len(early)]])
            struck = symbols.start + np.flatnonzero(self._scale[symbols].max(axis=(1, 2)) > _STRUCK)
            if (suspect := next(filter(self._is_suspect, struck.tolist()), None)) is None:
                return True
            self._tracker.restore(saved)
            self._verdicts[symbols] = SILENT
            if clean := int(self._layout.rows[suspect]) - row:
                is_scaled = self._track(spectra, row, early[:clean])
        for n in range(clean, len(early)):
            is_scaled |= self._follow_one(spectra, row + n, early[n : n + 1])
        return is_scaled

    def _is_suspect(self, symbol: int) -> bool:
        """A quick look at what the tracker made of it, which spares most false alarms the rest."""
        level = self._scale[symbol].max()
        if symbol < self._rested or level <= _STRUCK:
            return False
        verdicts = self._verdicts[: symbol + 1]
        if SILENT in verdicts[verdicts != DOUBTFUL][-1:]:  # The frame stopped, and has not come back.
            return False
        return bool(
            level >= ERASED
            or self._trained.strangeness(self._seen.received[symbol]).mean() > _ENDED * self._trained.noise
        )

    @cached_property
    def _recent(self) -> RecentChannel:
        return RecentChannel(self._seen, self._format.bits_per_point, self._spare)

    @cached_property
    def _trained(self) -> RecentChannel:
        """One that never learns."""
        return RecentChannel(self._seen, self._format.bits_per_point, self._spare)

    def _track(self, spectra: Spectra, row: int, early: Counts) -> bool:
        block = spectra(self._layout.ends[row : row + len(early)], early)
        return self._tracker.follow(block, row, early, self._seen, self._verdicts)

    def _follow_one(self, spectra: Spectra, row: int, early: Counts) -> bool:
        symbol, before = int(self._layout.counts[row]), self._tracker.saved()
        is_scaled = self._track(spectra, row, early)
        if self._layout.rows[symbol] != row:  # A signal symbol's
            return is_scaled
        if not (symbol >= self._rested if self._strike else self._is_suspect(symbol)):
            return is_scaled
        after = self._tracker.saved()
        self._tracker.restore(before)
        verdict = self._null(spectra, row, early)
        if verdict is None:
            self._tracker.restore(after)
        else:
            self._verdicts[symbol] = verdict
        self._failures = 0 if verdict == HELD else self._failures + 1
        self._rested = symbol + min(2 ** min(max(self._failures - _PATIENCE, 0), 8), _LONGEST_REST)
        return is_scaled or verdict is not None

    def _null(self, spectra: Spectra, row: int, early: Counts) -> int | None:
        """Replace the tracker's symbol, and return a verdict on it, if a null does clearly better."""
        layout, plan, symbol = self._layout, self._layout.plan, int(self._layout.counts[row])
        recent = self._recent
        if not self._strike:
            is_clean = self._scale[self._learned : symbol].max(axis=(1, 2)) <= _STRUCK
            recent.learn(self._learned + np.flatnonzero(is_clean))
        self._learned = symbol + 1

        undo, pilot_channel = self._tracker.steer(row, COASTING)
        received = spectra(layout.ends[row : row + 1], early)[0] * undo
        strangeness, channel = recent.strangeness(received[:, plan.data_tones]).mean(), recent.channel
        if strangeness < (_ENDED if self._strike else _BEGUN) * recent.noise:
            self._strike = None
            return None

        strike = self._strike = self._strike or Strike(
            plan, channel, _widened(pilot_channel.transpose(2, 0, 1), channel), self._format.bits_per_point
        )
        windows = spectra(np.full(len(strike.lags), layout.ends[row]), early + strike.lags) * undo
        cleaned = strike.clean(windows, _widened(layout.pilots[row].T, channel))
        scale = (
            np.einsum("kst,kts->k", recent.information, cleaned.covariance).real
            / self._format.space_time_streams
        )
        if cleaned.presence < -_CLEAR:  # The frame has stopped, and this is all another's.
            self._failures += 2 * _PATIENCE
            return None
        if cleaned.gain < _WORTHWHILE:
            return None
        turns = (self._tracker.steer(row, cleaned.errors)[0] / undo)[:, plan.data_tones]
        self._seen.received[symbol] = (channel @ cleaned.points[..., None])[..., 0].T * turns
        self._scale[symbol] = scale.clip(1, 1e12)
        return HELD if cleaned.presence > _CLEAR else DOUBTFUL


def _widened(pilots: NDArray[Any], channel: Phasors) -> NDArray[Any]:
    """Pilots that all streams share count as the first stream's. Both arrays end in the streams' axis."""
    missing = channel.shape[-1] - pilots.shape[-1]
    return np.pad(pilots, [(0, 0)] * (pilots.ndim - 1) + [(0, missing)]) if missing else pilots
