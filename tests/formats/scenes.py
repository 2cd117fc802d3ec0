"""Frames of any format, laid out in time and frequency, and decoded in the test's own process."""

import numpy as np
from scipy.signal import resample

from streamrx.config.receiver import Receiver
from streamrx.frame import frame_of
from streamrx.plugins.algorithms import design_of
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.phy.mac import aggregate, padded, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.in_memory import run_batch
from tests.air import acquire, seeded_bytes


def frame_in(format, length, seed=0, short_gi=False):
    """The samples and the PSDU of one MPDU."""
    psdu = with_fcs(seeded_bytes(f"frame {seed}", length - 4))
    if format.name == "vht":
        ppdu = ppdu_of(format, 4 + length, short_gi)
        psdu = padded(aggregate([psdu], vht=True), ppdu.users[0].length)
    else:
        ppdu = ppdu_of(format, length, short_gi)
    return transmit(psdu, ppdu, 1 + seed % 127), psdu


def through_a_room(samples, bandwidth_mhz, antennas, rng):
    """After 50 ns of multipath and a carrier offset of up to 0.6 tones."""
    profile, rate = delay_profile("exponential", max(bandwidth_mhz // 20, 1)), 1e6 * bandwidth_mhz
    heard = Multipath(profile, antennas, len(samples), rng, sample_rate=rate).apply(samples)
    return with_carrier_offset(heard, rng.uniform(-1e4, 1e4) * min(bandwidth_mhz, 20), rate)


class Band:
    """A recording at `rate_mhz` that lasts so many microseconds, at first of noise alone."""

    def __init__(self, rate_mhz, microseconds, antennas=1, snr_db=45.0):
        self.rate_mhz, self._rng = rate_mhz, np.random.default_rng(0)
        self.samples = complex_noise(self._rng, (antennas, rate_mhz * microseconds), 10 ** (-snr_db / 10))
        self.sent = []
        """(start, bandwidth in MHz, offset in Hz, PSDU), in order of start."""

    def add(self, format, length, at_us, centre_mhz, level_db=0.0, seed=None, faded=True):
        width, seed = format.bandwidth_mhz, len(self.sent) if seed is None else seed
        samples, psdu = frame_in(format, length, seed)
        if faded:
            samples = through_a_room(samples, width, len(self.samples), self._rng)
        samples = np.pad(samples, ((0, 0), (width, width - samples.shape[1] % -width)))
        samples = resample(samples, samples.shape[1] * self.rate_mhz // width, axis=1) * 10 ** (level_db / 20)
        first = (at_us - 1) * self.rate_mhz
        shifted = with_carrier_offset(samples, 1e6 * centre_mhz, 1e6 * self.rate_mhz)
        self.samples[:, first : first + samples.shape[1]] += shifted
        self.sent = sorted([*self.sent, (at_us * self.rate_mhz, width, 1e6 * centre_mhz, psdu)])
        return self

    def bursts(self, bandwidth_mhz=None, **options):
        bandwidth_mhz = bandwidth_mhz or self.rate_mhz
        return acquire(self.samples, sample_rate=1e6 * self.rate_mhz, bandwidth_mhz=bandwidth_mhz, **options)[
            0
        ]

    def assert_all_come_out(self, frames):
        """Once each, in order, and within a quarter of a microsecond."""
        assert [frame.start for frame in frames] == sorted(frame.start for frame in frames)
        found = {frame.psdu: frame for frame in frames}
        assert [frame.status for frame in frames] == ["ok"] * len(self.sent)
        for start, width, offset, psdu in self.sent:
            assert (found[psdu].bandwidth_mhz, found[psdu].offset_hz) == (width, offset)
            assert abs(found[psdu].start - start) <= self.rate_mhz / 4 * max(20 / width, 1)


def decoded(bursts, **receiver):
    """The frames, through the pipeline's stages."""
    design = design_of(Receiver(**receiver))

    def psdu_of(burst):
        return run_batch(design, Batch(burst.lanes)).psdus[0] if burst.lanes and burst.ppdu.symbols else b""

    return [frame_of(index, burst, 0, psdu_of(burst)) for index, burst in enumerate(bursts)]
