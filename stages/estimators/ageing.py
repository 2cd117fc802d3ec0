"""How much one symbol says of the channel at another, under Doppler. Times are in symbols."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.dot11.ofdm import FFT_SIZE, GUARD, SAMPLE_RATE
from streamrx.stages.estimators.base import Estimate, Setting
from streamrx.stages.simd.kernel import Floats

_SYMBOL_SECONDS = (FFT_SIZE + GUARD) / SAMPLE_RATE
# The share of a per-tone error that is typically left after smoothing. Drift is smooth, so all of it is left.
_SMOOTHING_GAIN = 0.2
_LONGEST_MEMORY = 1e6
# In memories. Relevance stops falling here, so that sums do not become denormal.
_OLDEST = 20.0


class Ageing:
    """Exponential forgetting, with a memory for each lane that balances noise against drift.

    Clarke's J0 makes a link of power p drift by a variance of p (2 pi f t)^2 / 2. A memory of M symbols
    lags by M and leaves an error of N0 / 2M, so the best M goes as the cube root of noise over drift.
    """

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        self._tones, self._streams = setting.mode.tones, setting.mode.streams
        self._drift_rate = (2 * np.pi * setting.doppler_hz * _SYMBOL_SECONDS) ** 2 / 2
        # Links fade, so an antenna's mean power foretells their drift better than their own power does.
        links = np.square(preamble.channel.real) + np.square(preamble.channel.imag)
        power = links.mean(axis=1)
        self._power = self._on_cells(self._by_lane(power))[:, None]
        # numpy would sum one lane's antennas in another order than several lanes'.
        snr = sum(self._by_lane(power / preamble.noise)) / len(power)
        cube = _SMOOTHING_GAIN / np.maximum(4 * self._drift_rate * snr, _LONGEST_MEMORY**-3)
        # It takes as many symbols as streams to tell the streams apart.
        self._memory = np.maximum(np.cbrt(cube), self._streams)

    def relevance(self, symbols: Sequence[int], now: int) -> Floats:
        """The factor (symbols, cells) on each symbol's weight in an estimate for `now`."""
        return self._on_cells(self._fading(symbols, now))

    def drift(self, settled: int, symbols: Sequence[int], now: int) -> Floats:
        """The variance (antennas, 1, cells) by which an estimate lags the channel at `now`.

        The estimate rests on the training, the first `settled` symbols and `symbols`.
        """
        *weights, newest_settled = self._fading([*symbols, settled - 1], now)
        span = settled + self._streams
        mass = newest_settled * np.minimum(self._memory, span)
        moment = mass * (now - settled + np.minimum(self._memory, span / 2))
        for symbol, weight in zip(symbols, weights, strict=True):
            mass, moment = mass + weight, moment + weight * (now - symbol)
        # Two unrelated channels differ by twice their power.
        return self._power * self._on_cells(np.minimum(self._drift_rate * (moment / mass) ** 2, 2))

    def _fading(self, symbols: Sequence[int], now: int) -> NDArray[np.float64]:
        ages = np.abs(np.subtract(now, symbols))[:, None] / self._memory
        return np.asarray(np.exp(-np.minimum(ages, _OLDEST)))

    def _by_lane(self, cells: Floats) -> NDArray[np.float64]:
        return np.asarray(cells.astype(np.float64).reshape(len(cells), -1, self._tones).mean(axis=-1))

    def _on_cells(self, lanes: NDArray[np.float64]) -> Floats:
        return lanes.astype(np.float32).repeat(self._tones, axis=-1)
