"""How many samples a radio lost, and where: by its timestamps, or else by this machine's clock.

A run's *lag* is how many samples the radio should have given by the time it was read, less those accounted
for. A host that stalls raises the lag, and reading the driver's ring empty brings it back. A loss raises it
for good. So runs that come late are held until the lag is back, which is at once unless samples were lost.
"""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import accumulate, dropwhile, pairwise
from typing import NamedTuple

from streamrx.sources.clock import SampleClock
from streamrx.sources.live.radio_reading import Run

_DRIFT = 300e-6
"""The most by which the radio's crystal and this machine's differ."""
_JITTER_SECONDS = 0.005
"""A lag that rises by less is not taken for a loss, unless the driver reports one."""
_SUSPECTED_SECONDS, _REPORTED_SECONDS = 0.2, 0.05
"""How long samples must come at the radio's own pace before the lag is trusted to fall no further."""
_LEAST_STEADY_BUFFERS = 8
_MOST_HELD_SECONDS = 1.0


class _Held(NamedTuple):
    run: Run
    length: int
    lost: int
    """Before it, by the timestamps."""
    is_reported: bool
    """Whether a loss before it is certain, but not its size."""
    lag: float


class LossCounter:
    """Gives runs back in order, each with the samples that were lost before it."""

    def __init__(self, rate: float, buffer_samples: int, on_estimate: Callable[[bool], None]) -> None:
        """`on_estimate` is told of each loss that no timestamp shows, and whether the driver reported it."""
        self._rate, self._buffer_samples, self._on_estimate = rate, buffer_samples, on_estimate
        self._clock, self._position = SampleClock(), 0
        self._origin_ns = 0
        self._usual_lag = 0.0
        """Of a run that comes on time. It includes the estimated losses."""
        self._is_losing = False
        """Whether the last run followed a loss that was not reported, as all do over too slow a link."""
        self._held: list[_Held] = []

    def add(self, runs: Iterable[Run]) -> list[tuple[Run, int]]:
        for run in runs:
            self._hold(run)
        return self._release(is_silent=False)

    def flush(self) -> list[tuple[Run, int]]:
        """The radio has fallen silent, so nothing more will be learnt of the runs that are held."""
        return self._release(is_silent=True)

    def _hold(self, run: Run) -> None:
        length, lost = run.samples.shape[1], 0
        if not self._position:
            self._origin_ns, self._usual_lag = run.arrived_ns, -length
        if run.time_ns is not None:
            lost = self._clock.missing_before(self._position, run.time_ns, self._rate)
            self._clock.set(self._position + lost, run.time_ns)
        is_reported = run.after_overflow and not lost and self._position > 0
        self._position += lost + length
        lag = self._samples_in(run.arrived_ns - self._origin_ns) - self._position
        self._held.append(_Held(run, length, lost, is_reported, lag))

    def _release(self, is_silent: bool) -> list[tuple[Run, int]]:
        held, done = self._held, 0
        losses = [each.lost for each in held]
        least_lags = list(accumulate((each.lag for each in reversed(held)), min))[::-1]
        reports = deque(index for index, each in enumerate(held) if each.is_reported)
        while done < len(held):
            first = reports[0] if reports else done
            least_lag = least_lags[first]
            excess = least_lag - self._usual_lag
            is_on_time = excess <= _JITTER_SECONDS * self._rate or held[done].run.time_ns is not None
            if not reports and (is_on_time or (is_silent and not self._is_losing)):
                self._usual_lag = min(self._usual_lag + _DRIFT * held[done].length, least_lag)
                done, self._is_losing = done + 1, False
            elif is_silent or self._has_settled(held[first:], least_lag, bool(reports)):
                self._on_estimate(bool(reports))
                lost, self._is_losing = self._rounded(excess, bool(reports)), not reports
                # What was rounded off an overflow is lateness, and must not count as another loss.
                self._usual_lag += max(lost, excess) if reports else lost
                after_gap = (
                    reports.popleft() if reports else done + self._runs_from_ring(held[done:], least_lag)
                )
                losses[after_gap] += lost
                done = after_gap + 1
            else:
                break
        self._held = held[done:]
        return [(each.run, lost) for each, lost in zip(held[:done], losses, strict=False)]

    def _has_settled(self, held: list[_Held], least_lag: float, is_reported: bool) -> bool:
        if sum(each.length for each in held) >= _MOST_HELD_SECONDS * self._rate:
            return True
        on_time = least_lag + _JITTER_SECONDS * self._rate
        since_it_fell = dropwhile(lambda each: each.lag > on_time, held)
        # Neither a stall nor the haste that follows it counts for much here.
        steady = sum(
            min(later.length, self._samples_in(later.run.arrived_ns - earlier.run.arrived_ns))
            for earlier, later in pairwise(since_it_fell)
            # A host that has overflowed may fall further behind, with its ring still full. A slow link's lag
            # rises as well, but no driver reports that.
            if later.lag <= on_time or not is_reported
        )
        seconds = _REPORTED_SECONDS if is_reported else _SUSPECTED_SECONDS
        return steady >= max(seconds * self._rate, _LEAST_STEADY_BUFFERS * self._buffer_samples)

    @staticmethod
    def _runs_from_ring(held: list[_Held], least_lag: float) -> int:
        """How many come before the gap: a full ring keeps what it has, and the first lag shows how much."""
        in_ring = held[0].lag - least_lag
        starts = list(accumulate((each.length for each in held[:-1]), initial=0))
        return min(range(len(held)), key=lambda index: abs(starts[index] - in_ring))

    def _rounded(self, estimate: float, is_reported: bool) -> int:
        """To whole buffers, which are what a driver drops, if the clock's jitter can explain the rest.

        It gets more leeway after an overflow, which shows that this machine is slow to read.
        """
        whole = round(estimate / self._buffer_samples) * self._buffer_samples
        leeway = _JITTER_SECONDS * self._rate * (2 if is_reported else 1)
        return max(whole if abs(whole - estimate) <= leeway else round(estimate), 1)

    def _samples_in(self, nanoseconds: int) -> float:
        return nanoseconds * self._rate / 1e9
