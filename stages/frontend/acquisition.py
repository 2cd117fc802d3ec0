"""From a radio's samples, at its rate and tuning, to bursts.

OFDM and 802.11b are looked for apart, in the same conditioned samples. Their frames are merged here.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.branches.agreement import Agreement
from streamrx.stages.frontend.conditioning.conditioner import Conditioned, Conditioner
from streamrx.stages.frontend.dsss.finder import DsssFinder
from streamrx.stages.frontend.failed_headers import first_of
from streamrx.stages.frontend.front_end import FrontEnd, check_shape
from streamrx.stages.frontend.statistics import Shed, Statistics
from streamrx.stages.limits import EVERYWHERE
from streamrx.stages.measure import FailedHeader
from streamrx.stages.phy.ofdm import SAMPLE_RATE, subchannels
from streamrx.stages.reasons import Cause

Output = TypeVar("Output")
ConditionerType = type[Conditioner | Conditioned]


class Reading(Protocol[Output]):
    """What reads conditioned samples. `FrontEnd` describes each member."""

    @property
    def agreement(self) -> Agreement | None: ...
    @agreement.setter
    def agreement(self, earlier: Agreement) -> None: ...
    @property
    def statistics(self) -> Statistics: ...
    @property
    def awaited(self) -> float: ...
    @property
    def oldest(self) -> float: ...
    @property
    def settled(self) -> float: ...
    def arriving(self) -> Arriving | None: ...
    def failed_headers(self) -> list[FailedHeader]: ...
    def push(self, samples: Complexes) -> list[Output]: ...
    def revise(self, samples: Complexes, age: int) -> None: ...
    def skip(self, count: int) -> list[Output]: ...
    def finish(self) -> list[Output]: ...


class Acquiring(ABC, Generic[Output]):
    """A front end for any rate, tuning and bandwidth, with the radio's faults removed.

    Positions count the input's samples. `offset` is the channel's centre above the recording's, in Hz.
    A channel of 5 or 10 MHz is read as if the recording were played faster, and has no 802.11b.

    `position` and `own` are as for `DsssFinder`.
    """

    front_end: Reading[Output]
    puts_off = False
    """Whether `push` may leave work for later. If not, the members that deal with that have nothing to do."""

    def __init__(
        self,
        antennas: int,
        sample_rate: float,
        offset: float,
        swap_iq: bool,
        bandwidth_mhz: int,
        conditioner_type: ConditionerType,
        position: int = 0,
        own: range = EVERYWHERE,
    ) -> None:
        self.antennas, self.bandwidth_mhz = antennas, bandwidth_mhz
        self._conditioner = conditioner_type(antennas, sample_rate, offset, swap_iq, bandwidth_mhz)
        self._offset = offset
        self._slowness, self._ratio = self._conditioner.slowness, self._conditioner.ratio
        self.position, self._lost = position, 0
        self._origins = deque([(position, position)])
        """Where the front end and the input stood after each gap that still matters."""
        self._delivered = self._provisional = 0
        """What the front end has had since the last."""
        self._dsss = DsssFinder(antennas, subchannels(bandwidth_mhz), self._conditioner.scale, position, own)
        self._waiting: deque[tuple[int, Burst]] = deque()
        """802.11b frames, each with its turn, until the OFDM frames before them are out."""
        self._held: deque[Output] = deque()
        """OFDM frames, likewise."""
        self._own = own
        self._failed_headers: tuple[FailedHeader, ...] = ()

    @property
    def oldest(self) -> int:
        """Frames that are still to come end after this position."""
        return int(self._place(int(self._oldest))[0])

    @property
    def is_reading_dsss(self) -> bool:
        """Whether a frame of its own part, or just after it, may be under way. For any thread."""
        return not self._dsss.is_past

    @property
    def statistics(self) -> Statistics:
        """A snapshot of the counters."""
        statistics = self._counted()
        statistics.preambles += self._dsss.frames
        statistics.headers += self._dsss.frames
        statistics.dsss_bursts = self._dsss.headless
        statistics.bursts = max(statistics.bursts, statistics.preambles)  # The front end saw most rise.
        statistics.lost, statistics.failed_headers = self._lost, self._failed_headers
        statistics.odd_antennas = tuple(
            replace(odd, hertz=odd.hertz and odd.hertz / self._slowness) for odd in statistics.odd_antennas
        )
        self._conditioner.report(statistics)
        return statistics

    def push(self, samples: Complexes) -> list[Output]:
        """Take the next samples (antennas, n), and return the frames that they complete."""
        check_shape(samples, self.antennas)
        found = []
        for piece in self._conditioner.push(samples):
            found += self._deliver(piece)
        self.position += samples.shape[1]
        return found

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not."""
        arriving = self.front_end.arriving()
        if not arriving or self._waiting or self._held or arriving.burst.start >= self._horizon:
            return None
        return arriving._replace(burst=self._placed_burst(arriving.burst))

    def pause(self) -> list[Output]:
        """Bring out the frames that are held back, when a live stream has gone quiet.

        OFDM frames then wait for no 802.11b frame that has not been noticed. The front end gets a preview of
        the samples that the resampler holds, which the true ones replace when they come.
        """
        if (preview := self._conditioner.preview()) is None:
            return [] if self._waiting else self._placed(self._held_before(self._dsss.unnoticed))
        # They lack their future, so they are used only to finish a frame.
        preview, found = preview[:, self._provisional :], []
        while 0 < (awaited := self.front_end.awaited) <= preview.shape[1]:
            count = int(awaited)
            self._provisional += count
            self._delivered += count
            found += self.front_end.push(preview[:, :count])
            preview = preview[:, count:]
        return self._in_turn(found)

    def skip(self, count: int) -> list[Output]:
        """Note that `count` samples were lost. A frame that runs into the gap is truncated."""
        if count < 0:
            raise ValueError(f"cannot skip {count} samples")
        if not count:
            return []
        self._lost += count
        return self._drain() + self._resumed(self.front_end.skip(1), Cause.SAMPLES_LOST, count)

    def finish(self) -> list[Output]:
        """End the stream, and return the frames that were still open."""
        return self._drain() + self._resumed(self.front_end.finish(), Cause.INPUT_ENDED, 0)

    @property
    def has_work(self) -> bool:
        return False

    @property
    def margin(self) -> float:
        """How likely the next step is to gain a frame, in the terms of the gate on retries."""
        return -math.inf

    @property
    def shed(self) -> Shed:
        return Shed()

    def work(self, is_likeliest_first: bool) -> list[Output]:
        """Take one step with what was put off."""
        return []

    def give_up(self, position: int, spares_doubts: bool) -> list[Output]:
        """Drop what was put off, if it holds up frames that had come by that position."""
        return []

    def abandon(self) -> list[Output]:
        """Drop all that was put off or is under way, and give the frames that only waited for that."""
        return self._in_turn(self._abandoned(), is_last=True)

    def _abandoned(self) -> list[Output]:
        return []

    def _counted(self) -> Statistics:
        return self.front_end.statistics

    def _deliver(self, samples: Complexes) -> list[Output]:
        if seen := min(self._provisional, samples.shape[1]):
            self.front_end.revise(samples[:, :seen], self._provisional)
            self._provisional -= seen
        self._delivered += samples.shape[1] - seen
        if self.bandwidth_mhz == 20:  # A wider channel's subchannels come from the front end.
            self._dsss.push(samples[None])
        return self._in_turn(self.front_end.push(samples[:, seen:]))

    def _drain(self) -> list[Output]:
        return [each for rest in self._conditioner.drain() for each in self._deliver(rest)]

    def _resumed(self, found: list[Output], why: Cause, input_gap: int) -> list[Output]:
        """With all that the end of a stretch brings out. To the front end, a gap is one sample."""
        self.position += input_gap
        origin = self._origins[-1][0] + self._delivered + bool(input_gap)
        self._waiting += self._dsss.break_off(why, origin)
        found = self._in_turn(found)
        self._origins.append((origin, self.position))
        self._delivered = self._provisional = 0
        while len(self._origins) > 1 and self._origins[1][0] <= self._oldest:
            self._origins.popleft()
        return found

    # Merging

    @property
    def _horizon(self) -> float:
        return self._dsss.horizon if self.bandwidth_mhz >= 20 else math.inf

    @property
    def _oldest(self) -> float:
        first = self._origins[-1][0]
        starts = [
            self.front_end.oldest,
            first + self._delivered,
            *(burst.start for _, burst in self._waiting),
        ]
        starts += [self._start_of(self._held[0])] if self._held else []
        return min(starts + [max(self._dsss.earliest, first)] * (self.bandwidth_mhz >= 20))

    def _in_turn(self, found: list[Output], is_last: bool = False) -> list[Output]:
        """Add these of the front end's, and give all whose turn has come, in the input's terms."""
        if failed := self.front_end.failed_headers():
            own = (
                each._replace(start=self._place(each.start)[0]) for each in failed if each.start in self._own
            )
            self._failed_headers = first_of(self._failed_headers, own)
        self._held += found
        self._waiting += self._dsss.take()
        ready: list[Output] = []
        while self._waiting:
            turn = self._waiting[0][0]
            ready += self._held_before(turn)
            if not (self._held or is_last or self.front_end.settled >= turn):
                return self._placed(ready)
            ready.append(self._as_found(self._waiting.popleft()[1]))
        return self._placed(ready + self._held_before(math.inf if is_last else self._horizon))

    def _held_before(self, position: float) -> list[Output]:
        taken = []
        while self._held and self._start_of(self._held[0]) < position:
            early, late = self._parted(self._held.popleft(), position)
            taken.append(early)
            if late is not None:
                self._held.appendleft(late)
        return taken

    @abstractmethod
    def _as_found(self, burst: Burst) -> Output: ...

    @abstractmethod
    def _start_of(self, found: Output) -> int:
        """Of the first, if it stands for several frames."""

    def _parted(self, found: Output, position: float) -> tuple[Output, Output | None]:
        """Its frames that start before that position, and any others."""
        return found, None

    # Placing

    @abstractmethod
    def _placed(self, found: list[Output]) -> list[Output]:
        """In the input's terms."""

    @property
    def _is_in_place(self) -> bool:
        """Whether the front end's positions and frequencies are the input's."""
        return self._ratio == 1 and self._origins[-1][0] == self._origins[-1][1] and not self._offset

    def _place(self, *positions: Any) -> list[Any]:
        """Integers or arrays of them, with no gap between, in the input's samples."""
        own, given = self._origin_of(np.min(positions[0]))
        return [(given + np.rint((each - own) * self._ratio).astype(np.int64)).tolist() for each in positions]

    def _origin_of(self, position: int) -> tuple[int, int]:
        return next((each for each in reversed(self._origins) if each[0] <= position), self._origins[0])

    def _placed_burst(self, burst: Burst) -> Burst:
        if self._slowness > 1:
            burst = _slowed(burst, self.bandwidth_mhz)
        if self._is_in_place:
            return burst
        own, given = self._origin_of(burst.start)
        return burst.moved(
            lambda at: given + round((at - own) * self._ratio), offset_hz=burst.offset_hz + self._offset
        )


class Acquisition(Acquiring[Burst]):
    """With the full front end for every frame."""

    def __init__(
        self,
        antennas: int,
        sample_rate: float = SAMPLE_RATE,
        offset: float = 0.0,
        swap_iq: bool = False,
        bandwidth_mhz: int = 20,
        conditioner_type: ConditionerType = Conditioner,
        own: range = EVERYWHERE,
    ) -> None:
        super().__init__(antennas, sample_rate, offset, swap_iq, bandwidth_mhz, conditioner_type, own=own)
        self.front_end = FrontEnd(
            antennas, subchannels(bandwidth_mhz), self._conditioner.scale, self._dsss.push
        )

    def _as_found(self, burst: Burst) -> Burst:
        return burst

    def _start_of(self, found: Burst) -> int:
        return found.start

    def _placed(self, found: list[Burst]) -> list[Burst]:
        return list(map(self._placed_burst, found))


def _slowed(burst: Burst, bandwidth_mhz: int) -> Burst:
    """With its true rate and carrier offset, from those that it would have in a channel of 20 MHz."""
    burst, measured = burst.at_bandwidth(burst.ppdu.bandwidth_mhz * bandwidth_mhz // 20), burst.measured
    return replace(burst, measured=measured._replace(cfo_hz=measured.cfo_hz * bandwidth_mhz / 20))
