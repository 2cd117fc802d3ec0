"""Power delay profiles, and one draw of a MIMO channel that has one, seen on tones or applied to samples."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from streamrx.stages.arrays import Complexes
from streamrx.stages.channel.impairments import SINC_REACH, complex_noise, windowed_sinc
from streamrx.stages.channel.tgn_models import TGN_MODELS
from streamrx.stages.phy.ofdm import SAMPLE_RATE, TonePlan, Tones

MAX_DELAY_SPREAD_NS = 1000.0
_SAMPLE_NS = 50.0
RAYS = 16
_HOLD_SAMPLES, _VALUES_AT_ONCE = 16, 1 << 18
_STRAIGHT_RADIANS = 0.005
"""A ray that turns by so little strays from its chord by -110 dB."""


@dataclass(frozen=True)
class DelayProfile:
    name: str
    delays_ns: tuple[float, ...]
    powers: tuple[float, ...]
    """Linear, summing to one."""
    fading: bool = True


@lru_cache(64)
def delay_profile(name: str, subchannels: int = 1) -> DelayProfile:
    """Look up `awgn`, `tgn-a` to `tgn-f`, `exponential` (50 ns) or `exponential:NS`.

    The exponential profile has a tap every 50 ns out to ten time constants, as in the paper. For several
    `subchannels` it has so many times as many, or they would all fade alike.
    """
    kind, _, argument = name.strip().lower().partition(":")
    if kind in ("exponential", "exp"):
        return _exponential(argument.removesuffix("ns") or "50", _SAMPLE_NS / subchannels)
    if kind == "awgn" and not argument:
        return DelayProfile("awgn", (0.0,), (1.0,), fading=False)
    if kind in TGN_MODELS and not argument:
        return _tgn(kind)
    raise ValueError(
        f"unknown channel {name!r:.80}: choose awgn, exponential, exponential:NS, tgn-a to tgn-f, one of "
        "those in full as tgn-d-nlos or tgn-d-los, or your own as a .npy, .npz or .mat file"
    )


def _exponential(text: str, step_ns: float) -> DelayProfile:
    try:
        spread = float(text)
    except ValueError:
        spread = math.nan
    if not 0 <= spread <= MAX_DELAY_SPREAD_NS:
        raise ValueError(f"the delay spread must be 0 to {MAX_DELAY_SPREAD_NS:g} ns, not {text!r}")
    delays = step_ns * np.arange(math.ceil(10 * spread / step_ns) + 1)
    powers = np.exp(-delays / (spread or 1))
    return DelayProfile(f"exponential:{spread:g}", tuple(delays.tolist()), tuple(powers / powers.sum()))


def _tgn(name: str) -> DelayProfile:
    powers = TGN_MODELS[name].powers.sum(0)
    return DelayProfile(name, TGN_MODELS[name].delays_ns, tuple(powers / powers.sum()))


class Paths:
    """Taps, each a sum of rays that turn at their own rates.

    Args:
        delays: (taps,), in samples.
        rays: (rx, tx, taps, rays), at time zero.
        shifts_hz: Of each ray, in a shape that broadcasts to theirs. None for one ray that stands still.
    """

    def __init__(
        self,
        delays: NDArray[np.float64],
        rays: Complexes,
        shifts_hz: NDArray[np.float64] | None,
        sample_rate: float,
    ) -> None:
        self._delays, self._rays, self._sample_rate = tuple(delays.tolist()), rays, sample_rate
        self.moving = shifts_hz is not None
        self._shifts_hz = np.array(0.0 if shifts_hz is None else shifts_hz, ndmin=rays.ndim)

    @classmethod
    def side_by_side(cls, parts: Sequence["Paths"]) -> "Paths":
        """Of one model, with the transmit antennas of them all."""
        first = parts[0]
        shifts = [np.broadcast_to(each._shifts_hz, each._rays.shape) for each in parts]
        rays = np.concatenate([each._rays for each in parts], axis=1)
        return Paths(
            np.array(first._delays),
            rays,
            np.concatenate(shifts, axis=1) if first.moving else None,
            first._sample_rate,
        )

    def oversampled(self, factor: int) -> "Paths":
        """The same, for samples at so many times the rate."""
        shifts = self._shifts_hz if self.moving else None
        return Paths(factor * np.array(self._delays), self._rays, shifts, factor * self._sample_rate)

    def share_after(self, samples: int) -> float:
        """Of the power, in the taps that come more than so many samples after the first."""
        powers, delays = np.square(np.abs(self._rays)).sum(axis=(0, 1, 3)), np.array(self._delays)
        first = delays[powers > 0].min(initial=delays.max())
        return float(powers[delays > first + samples + 1e-6].sum() / (powers.sum() or 1))

    def gains(self, samples: NDArray[np.integer]) -> Complexes:
        """Tap gains (times, rx, tx, taps) at these sample times; one time only if nothing moves."""
        if not self.moving:
            return self._rays[None, ..., 0]
        return np.concatenate([self._gains_at(part) for part in self._in_parts(samples, self._rays.size)])

    def response(self, plan: TonePlan, samples: NDArray[np.integer], tones: Tones | None = None) -> Complexes:
        """The response (times, rx, tx, tones), by default on the data tones. Times are as for `gains`."""
        spectra = _tap_spectra(self._delays, plan.fft_size)[:, plan.data_tones if tones is None else tones]
        parts = self._in_parts(samples, self._rays.size) if self.moving else [samples]
        return np.concatenate([self.gains(part) @ spectra for part in parts])

    def apply(self, sent: Complexes) -> Complexes:
        """Samples (tx, n) to (rx, n + tail), with the first path undelayed."""
        reach = SINC_REACH * max(round(self._sample_rate / SAMPLE_RATE), 1)
        responses = _tap_responses(self._delays, reach)
        count = sent.shape[1] + responses.shape[1] - 1
        if self.moving:
            return self._apply_moving(sent, responses, reach)[:, : count - 2 * reach]
        size = 1 << (count - 1).bit_length()
        links, spectra = np.fft.fft(self._rays[..., 0] @ responses, size), np.fft.fft(sent, size)
        return np.asarray(np.fft.ifft((links * spectra).sum(1))[:, reach : count - reach], np.complex64)

    def _apply_moving(self, sent: Complexes, responses: Complexes, reach: int) -> Complexes:
        """Each link is a filter that holds for `_HOLD_SAMPLES`. The output is a little too long."""
        (rx, tx, *_), length = self._rays.shape, responses.shape[1]
        starts = np.arange(0, sent.shape[1] + length - 1 - 2 * reach, _HOLD_SAMPLES)
        padded = np.pad(
            np.asarray(sent, np.complex64), ((0, 0), (length - 1 - reach, length + _HOLD_SAMPLES))
        )
        windows = sliding_window_view(padded, _HOLD_SAMPLES, axis=1).swapaxes(0, 1)
        heard = np.empty((rx, len(starts), _HOLD_SAMPLES), np.complex64)
        for holds, first, last in self._spans(starts, responses):
            for part in self._in_parts(holds, tx * length * _HOLD_SAMPLES):
                shares = ((part - holds[0]) / (len(holds) * _HOLD_SAMPLES)).astype(np.float32)
                filters = first + shares[:, None, None] * (last - first)
                inputs = windows[part[:, None] + np.arange(length)[::-1]].reshape(
                    len(part), -1, _HOLD_SAMPLES
                )
                heard[:, part // _HOLD_SAMPLES] = (filters @ inputs).swapaxes(0, 1)
        return heard.reshape(rx, -1)

    def _spans(
        self, starts: NDArray[np.integer], responses: Complexes
    ) -> Iterator[tuple[NDArray[np.integer], Complexes, Complexes]]:
        """Runs of holds so short that the filters (rx, length * tx) go straight from one end to the other."""
        turn = 2 * np.pi * np.abs(self._shifts_hz).max() * _HOLD_SAMPLES / self._sample_rate
        step = int(np.clip(_STRAIGHT_RADIANS / (turn + 1e-12), 1, len(starts)))
        edges = np.append(starts[::step], starts[-1] + _HOLD_SAMPLES)
        filters = (
            each.swapaxes(1, 2).reshape(len(each), -1)
            for part in self._in_parts(edges, self._rays.size)
            for each in self._gains_at(part) @ responses
        )
        for holds, ends in zip(
            np.split(starts, range(step, len(starts), step)), pairwise(filters), strict=True
        ):
            yield holds, *ends

    def _gains_at(self, samples: NDArray[np.integer]) -> Complexes:
        angles = np.multiply.outer(2 * np.pi * samples / self._sample_rate, self._shifts_hz).astype(
            np.float32
        )
        return np.asarray((self._rays * (np.cos(angles) + 1j * np.sin(angles))).sum(-1), np.complex64)

    @staticmethod
    def _in_parts(samples: NDArray[np.integer], values_each: int) -> list[NDArray[np.integer]]:
        """So that no array between input and output is large."""
        step = max(_VALUES_AT_ONCE // values_each, 1)
        return np.split(samples, range(step, len(samples), step))


class Multipath(Paths):
    """Independent Rayleigh taps on every link, each link of unit mean power.

    With Doppler, a tap is a sum of Gaussian rays from random directions, so that its autocorrelation
    is Clarke's J0(2 pi f t). Without fading, the links are the orthogonal columns of a DFT matrix.
    """

    def __init__(
        self,
        profile: DelayProfile,
        rx: int,
        tx: int,
        rng: np.random.Generator,
        doppler_hz: float = 0.0,
        sample_rate: float = SAMPLE_RATE,
    ) -> None:
        moving = profile.fading and doppler_hz > 0
        shape = (rx, tx, len(profile.powers), RAYS if moving else 1)
        if profile.fading:
            amplitudes = np.sqrt(np.array(profile.powers, np.float32) / shape[-1])
            rays = complex_noise(rng, shape) * amplitudes[:, None]
        else:
            turns = np.outer(np.arange(rx), np.arange(tx)) / max(rx, tx)
            rays = np.exp(-2j * np.pi * turns).astype(np.complex64).reshape(shape)
        shifts_hz = doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, shape)) if moving else None
        super().__init__(np.array(profile.delays_ns) * sample_rate / 1e9, rays, shifts_hz, sample_rate)


@lru_cache(64)
def _tap_spectra(delays: tuple[float, ...], fft_size: int) -> Complexes:
    turns = np.outer(delays, np.fft.fftfreq(fft_size))
    return np.asarray(np.exp(-2j * np.pi * turns), np.complex64)


@lru_cache(64)
def _tap_responses(delays: tuple[float, ...], reach: int) -> Complexes:
    """Each tap as a band-limited pulse, since a delay need not be a whole number of samples."""
    times = np.arange(-reach, np.ceil(max(delays)) + reach + 1)
    return windowed_sinc(times - np.array(delays)[:, None], reach).astype(np.complex64)
