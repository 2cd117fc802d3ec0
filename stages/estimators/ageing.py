"""How much one symbol says of the channel at another, under Doppler. Times are in symbols."""

from collections.abc import Sequence

import numpy as np

from streamrx.stages.dot11.ofdm import FFT_SIZE, GUARD, SAMPLE_RATE
from streamrx.stages.estimators.base import Estimate, Setting
from streamrx.stages.simd.kernel import Floats

_SYMBOL_SECONDS = (FFT_SIZE + GUARD) / SAMPLE_RATE
# The share of a per-tone error that is typically left after smoothing. Drift is smooth, so all of it is left.
_SMOOTHING_GAIN = 0.2
_SHORTEST_MEMORY, _LONGEST_MEMORY = 1.0, 1e6
# Beyond this many memories a fit is as good as forgotten, and a larger covariance would only cost precision.
_FORGOTTEN = 6.0


class Ageing:
    """Exponential forgetting, with a memory for each lane that balances noise against drift.

    Clarke's J0 makes a link of power p drift by a variance of p (2 pi f t)^2 / 2. A memory of M symbols
    lags by M and leaves an error of N0 / 2M, so the best M goes as the cube root of noise over drift.
    """

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        self._tones = setting.mode.tones
        self._drift_rate = (2 * np.pi * setting.doppler_hz * _SYMBOL_SECONDS) ** 2 / 2
        self._noise = preamble.noise[:, None]
        # Links fade, so an antenna's mean power foretells their drift better than their own power does.
        power = np.square(preamble.channel.real) + np.square(preamble.channel.imag)
        power = sum(power.swapaxes(0, 1)) / setting.mode.streams
        self._power = self._on_cells(self._by_lane(power))[:, None].repeat(setting.mode.streams, axis=1)
        snr = sum(self._by_lane(power / preamble.noise).astype(np.float64)) / len(power)
        cube = _SMOOTHING_GAIN / np.maximum(4 * self._drift_rate * snr, _LONGEST_MEMORY**-3)
        self._memory = np.maximum(np.cbrt(cube), _SHORTEST_MEMORY)

    def relevance(self, symbols: Sequence[int], now: int) -> Floats:
        """The factor (symbols, cells) on each symbol's weight in an estimate for `now`."""
        return self._on_cells(self._fading(np.subtract(now, symbols)[:, None]))

    def process_noise(self, age: int) -> Floats:
        """The variance (antennas, streams, cells) that makes a settled fit count as `age` symbols old."""
        growth = np.expm1(np.minimum(abs(age) / self._memory, _FORGOTTEN)) / self._memory
        return np.broadcast_to(self._noise * self._on_cells(growth), self._power.shape)

    def drift(self, settled: int, symbols: Sequence[int], now: int) -> Floats:
        """The variance (antennas, streams, cells) by which an estimate lags the channel at `now`.

        The estimate rests on the preamble, the first `settled` symbols and `symbols`.
        """
        span = settled + self._power.shape[1]
        age = now - settled + 1
        mass = np.minimum(self._memory, span) * self._fading(np.array(age))
        moment = mass * (age + np.minimum(self._memory, span / 2))
        for symbol in symbols:
            weight = self._fading(np.array(now - symbol))
            mass, moment = mass + weight, moment + weight * (now - symbol)
        return self._power * self._on_cells(np.minimum(self._drift_rate * (moment / mass) ** 2, 2))

    def _fading(self, age: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(-np.minimum(np.abs(age) / self._memory, 30)))

    def _by_lane(self, cells: Floats) -> Floats:
        return np.asarray(cells.reshape(len(cells), -1, self._tones).mean(axis=-1))

    def _on_cells(self, lanes: np.ndarray) -> Floats:
        return lanes.astype(np.float32).repeat(self._tones, axis=-1)
