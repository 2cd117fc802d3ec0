"""A frame and other transmitters on several antennas, and the receiver that knows all their channels."""

from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np

from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.frontend.nulling.standing import StandingNuller
from streamrx.stages.frontend.ofdm.strikes import StrikeNuller
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import aggregate, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.air import front_end_run, gfsk, made, max_log_llrs, random_signs, scene, viterbi_psdu

START = 2000
SUBFRAMES = 10


def noise(count, rng):
    return complex_noise(rng, (1, count))


def ofdm(count, rng):
    """Another station's frame at 24 Mbit/s, or several if one cannot be so long."""
    frames = [made(legacy_format(24), min(max(count * 3 // 20, 14), 4000), rng.integers(1 << 30))[0]]
    while sum(frame.shape[1] for frame in frames) < count:
        frames.append(made(legacy_format(24), 4000, rng.integers(1 << 30))[0])
    return with_carrier_offset(scene(*frames)[:, :count], rng.uniform(-100e3, 100e3))


def bluetooth(count, rng):
    """On any of the channels that overlap ours."""
    return gfsk(random_signs(rng, count // 20 + 1), 1e6 * rng.integers(-8, 9))[:, :count]


KINDS = {"noise": noise, "ofdm": ofdm, "gfsk": bluetooth}


def bursts_of(samples, cuts=()):
    return front_end_run(samples, cuts)[0]


@contextmanager
def without_nulling():
    with (
        mock.patch.object(StandingNuller, "advance", return_value=[]),
        mock.patch.object(StrikeNuller, "follow", StrikeNuller._track),
    ):
        yield


@dataclass(frozen=True)
class Link:
    """An A-MPDU of ten subframes and about `symbols` symbols. Levels are means over the fading."""

    mcs: int = 4
    antennas: int = 2
    snr_db: float = 25.0
    symbols: int = 100
    short_gi: bool = False
    profile: str = "exponential"
    doppler_hz: float = 0.0
    kind: str = "noise"
    level_db: float = 10.0
    """Of each interferer, above the frame."""
    interferers: int = 1
    interferer_profile: str | None = "exponential"
    """None puts it behind the frame's own channel."""
    span: tuple[int, int] | None = None
    """Its first sample, from the frame's start, and its length. None is all the time."""


class Trial:
    """One draw of a link. `samples` is `quiet` plus `interference`."""

    def __init__(self, link, seed):
        rng, mode = np.random.default_rng([seed, 10]), ht_format(link.mcs)
        size = link.symbols * mode.data_bits // (8 * SUBFRAMES) // 4 * 4 - 8
        self.mpdus = [with_fcs(rng.bytes(size)) for _ in range(SUBFRAMES)]
        psdu = aggregate(self.mpdus)
        self.link, self.ppdu = link, ppdu_of(mode, len(psdu), link.short_gi, aggregation=True)
        self._sent = scene(START, transmit(psdu, self.ppdu), 400)
        self._channel = Multipath(
            delay_profile(link.profile), link.antennas, mode.streams, rng, link.doppler_hz
        )
        count = self._sent.shape[1]
        self._signal = self._channel.apply(self._sent)[:, :count]
        self._cfo = rng.uniform(-100e3, 100e3)
        self._noise = complex_noise(rng, self._signal.shape, 10 ** (-link.snr_db / 10))
        self.quiet = with_carrier_offset(self._signal + self._noise, self._cfo)
        first, length = (START + link.span[0], link.span[1]) if link.span else (0, count)
        self.interference, self._others = np.zeros_like(self.quiet), []
        for _ in range(link.interferers):
            sent = scene(first, KINDS[link.kind](length, rng), count)[:, :count] * 10 ** (link.level_db / 20)
            channel = self._channel
            if link.interferer_profile:
                channel = Multipath(delay_profile(link.interferer_profile), link.antennas, 1, rng)
            silent = 0 if link.interferer_profile else mode.streams - 1
            self.interference += channel.apply(np.pad(sent, ((0, silent), (0, 0))))[:, :count]
            self._others.append((sent, channel))
        self.samples = self.quiet + self.interference

    def saved(self, bursts):
        """How many subframes a one-pass MMSE receiver gets from the bursts."""
        counts = [0]
        for burst in bursts:
            if (seen := next(iter(burst.observations), None)) and burst.ppdu == self.ppdu:
                scale = np.ones(seen.received.shape) if seen.noise_scale is None else seen.noise_scale
                deviation = np.sqrt(
                    seen.noise * scale + seen.channel_variance.sum(axis=1), dtype=float
                ).swapaxes(1, 2)
                channel = seen.channel.transpose(2, 0, 1) / deviation[..., None]
                counts.append(self._subframes(channel, seen.received.swapaxes(1, 2) / deviation))
        return max(counts)

    def ideal(self):
        """The subframes that it gets if it knows the timing, the channel, and each tone's covariance.

        Each interferer is put on the tones through its channel's response, as if it had a guard interval too.
        """
        mode = self.ppdu.users[0].format
        ends = mode.preamble_samples + (64 + self.ppdu.guard) * np.arange(1, self.ppdu.symbols + 1)
        windows = START + ends[:, None] + np.arange(-65, -1)

        def tones(samples):
            """(symbols, tones, antennas)."""
            spectra = np.fft.fft(samples[:, windows], norm="ortho")[..., mode.data_tones]
            return (spectra * np.exp(2j * np.pi * mode.data_tones / 64)).transpose(1, 2, 0)

        shifts = mode.plan.shift_phases(mode.shifts)[:, mode.data_tones]
        gain = np.sqrt(64 / (mode.plan.used_tones * mode.streams))
        channel = (self._channel.response(mode.plan, np.zeros(1, int))[0] * shifts * gain).transpose(2, 0, 1)
        other = sum(
            tones(sent) * path.response(mode.plan, np.zeros(1, int))[0, :, 0].T for sent, path in self._others
        )
        received, level = tones(self._signal + self._noise) + other, 10 ** (-self.link.snr_db / 10)
        is_struck = np.mean(np.abs(other) ** 2, axis=(1, 2)) > level / 10
        covariance = np.einsum("nka,nkb->kab", other, other.conj()) / max(is_struck.sum(), 1)
        covariances = covariance * is_struck[:, None, None, None] + level * np.eye(self.link.antennas)
        whitening = np.linalg.inv(np.linalg.cholesky(covariances))
        return self._subframes(whitening @ channel, (whitening @ received[..., None])[..., 0])

    def _subframes(self, channel, received):
        """From channels (symbols, tones, antennas, streams) and tones whose noise is white."""
        mode, adjoint = self.ppdu.users[0].format, channel.conj().swapaxes(-1, -2)
        errors = np.linalg.inv(adjoint @ channel + np.eye(mode.streams))
        error = np.einsum("nkss->nsk", errors).real.clip(1e-9, 1 - 1e-9)
        points = (errors @ adjoint @ received[..., None])[..., 0].swapaxes(1, 2) / (1 - error)
        psdu = viterbi_psdu(max_log_llrs(points, error, mode).clip(-64, 64), self.ppdu)
        return sum(mpdu in psdu for mpdu in self.mpdus)
