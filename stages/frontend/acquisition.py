"""From a radio's samples, at its rate and tuning, to bursts."""

from dataclasses import replace

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.conditioning.conditioner import RINGING, Conditioned, Conditioner
from streamrx.stages.frontend.front_end import FrontEnd, check_shape
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.phy.ofdm import SAMPLE_RATE, subchannels


class Acquisition:
    """A `FrontEnd` for any rate, tuning and bandwidth, with the radio's faults removed.

    Positions count the input's samples. `offset` is the channel's centre above the recording's, in Hz.
    A channel of 5 or 10 MHz is read as if the recording were played faster.
    """

    conditioner_type: type[Conditioner | Conditioned] = Conditioner

    def __init__(
        self,
        antennas: int,
        sample_rate: float = SAMPLE_RATE,
        offset: float = 0.0,
        swap_iq: bool = False,
        bandwidth_mhz: int = 20,
    ) -> None:
        self.antennas, self.bandwidth_mhz = antennas, bandwidth_mhz
        self._conditioner = self.conditioner_type(antennas, sample_rate, offset, swap_iq, self.bandwidth_mhz)
        self._offset = offset
        self._slowness, self._ratio = self._conditioner.slowness, self._conditioner.ratio
        self._front_end = FrontEnd(antennas, subchannels(self.bandwidth_mhz), self._conditioner.scale)
        self._position = self._lost = 0
        # Where the input and the front end stood after the last gap, and what the latter has had since.
        self._input_origin = self._output_origin = self._delivered = 0
        self._provisional = 0

    @property
    def statistics(self) -> Statistics:
        """A snapshot of the counters."""
        statistics = self._front_end.statistics
        statistics.lost = self._lost
        statistics.odd_antennas = tuple(
            replace(odd, hertz=odd.hertz and odd.hertz / self._slowness) for odd in statistics.odd_antennas
        )
        self._conditioner.report(statistics)
        return statistics

    def push(self, samples: Complexes) -> list[Burst]:
        """Take the next samples (antennas, n), and return the bursts that they complete."""
        check_shape(samples, self.antennas)
        bursts = []
        for piece in self._conditioner.push(samples):
            bursts += self._deliver(piece)
        self._position += samples.shape[1]
        return bursts

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not."""
        arriving = self._front_end.arriving()
        return arriving and arriving._replace(burst=self._placed([arriving.burst])[0])

    def pause(self) -> list[Burst]:
        """Bring out the frames that the resampler holds back, when a live stream has gone quiet.

        The front end gets a preview of the samples held, which the true ones replace when they come.
        """
        if (preview := self._conditioner.preview()) is None:
            return []
        preview, bursts = preview[:, self._provisional :], []
        count = max(0, preview.shape[1] - RINGING)
        while count <= preview.shape[1]:
            self._provisional += count
            self._delivered += count
            bursts += self._front_end.push(preview[:, :count])
            # The last few lack their future, so they are used only to finish a frame.
            preview, count = preview[:, count:], int(min(self._front_end.awaited, RINGING + 1))
        return self._placed(bursts)

    def skip(self, count: int) -> list[Burst]:
        """Note that `count` samples were lost. A frame that runs into the gap is truncated."""
        if count < 0:
            raise ValueError(f"cannot skip {count} samples")
        if not count:
            return []
        bursts = self._drain() + self._placed(self._front_end.skip(1))
        self._lost += count
        self._resume_at(self._position + count, self._output_origin + self._delivered + 1)
        return bursts

    def finish(self) -> list[Burst]:
        """End the stream, and return the bursts that were still open."""
        bursts = self._drain() + self._placed(self._front_end.finish())
        self._resume_at(self._position, self._output_origin + self._delivered)
        return bursts

    def _deliver(self, samples: Complexes) -> list[Burst]:
        if seen := min(self._provisional, samples.shape[1]):
            self._front_end.revise(samples[:, :seen], self._provisional)
            self._provisional -= seen
        self._delivered += samples.shape[1] - seen
        return self._placed(self._front_end.push(samples[:, seen:]))

    def _drain(self) -> list[Burst]:
        return [burst for rest in self._conditioner.drain() for burst in self._deliver(rest)]

    def _resume_at(self, position: int, output_position: int) -> None:
        self._position = self._input_origin = position
        self._output_origin, self._delivered, self._provisional = output_position, 0, 0

    def _placed(self, bursts: list[Burst]) -> list[Burst]:
        if self._slowness > 1:
            bursts = [_slowed(burst, self.bandwidth_mhz) for burst in bursts]
        if self._ratio == 1 and self._input_origin == self._output_origin and not self._offset:
            return bursts

        def place(position: int) -> int:
            return self._input_origin + round((position - self._output_origin) * self._ratio)

        return [
            replace(
                burst,
                start=place(burst.start),
                end=place(burst.end),
                offset_hz=burst.offset_hz + self._offset,
            )
            for burst in bursts
        ]


def _slowed(burst: Burst, bandwidth_mhz: int) -> Burst:
    """With its true rate and carrier offset, from those that it would have in a channel of 20 MHz."""
    burst, measured = burst.at_bandwidth(burst.ppdu.bandwidth_mhz * bandwidth_mhz // 20), burst.measured
    return replace(burst, measured=measured._replace(cfo_hz=measured.cfo_hz * bandwidth_mhz / 20))
