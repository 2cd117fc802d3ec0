"""Runs the experiments' points, and keeps their counts so that an interrupted run resumes.

Experiments that look inside the estimator have their packets decoded in this process instead.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from streamrx.config.link import Scenario
from streamrx.config.receiver import Receiver
from streamrx.config.sweep import ScheduleName
from streamrx.pools.base import Pool
from streamrx.simulation.blocks import Block
from streamrx.simulation.curves import Curve
from streamrx.simulation.packets import Packet, draw_packet
from streamrx.simulation.point import Point, point_of
from streamrx.simulation.rates import ErrorRate, Stop
from streamrx.simulation.receiving import batch_of, design_for
from streamrx.simulation.results_file import ResultsFile
from streamrx.simulation.sweep import run_sweep
from streamrx.stages.estimators.base import Estimator
from streamrx.stages.turbo.in_memory import run_batch

MCS_BY_STREAMS = {1: 3, 2: 11, 3: 19, 4: 27}
"""16-QAM at rate 1/2."""
HIGH_PER = 0.1
"""How far down the curves go that are not the main ones, whatever the effort."""
_PACKETS_AN_ERROR = 500
_SNR_RANGE_DB = (-20, 60)
_CURVES_AT_ONCE = 2
"""Or as many as keep the pool busy. With more, none would be finished until nearly all are."""


@dataclass(frozen=True)
class Effort:
    errors: int
    """How many to count at each point of a curve."""
    low_per: float
    """How far down the main curves go."""
    packets: int
    """How many go into a mean, such as an MSE."""


FULL = Effort(errors=100, low_per=0.01, packets=256)
QUICK = Effort(errors=10, low_per=0.1, packets=24)


def setup(
    estimator: str,
    snr_db: float = 12,
    streams: int = 2,
    *,
    as_paper: bool = False,
    schedule: ScheduleName = "auto",
    scenario: Mapping[str, Any] | None = None,
    **receiver: Any,
) -> Point:
    """The paper's set-up. `as_paper` also takes its demapper and decoder in place of our defaults."""
    if as_paper:
        receiver = {"demapper": "map" if streams == 2 else "mmse", "decoder": "sova"} | receiver
    receiver.setdefault("iterations", 9 if streams == 4 else 7)
    return point_of(
        Scenario(snr=snr_db, mcs=MCS_BY_STREAMS[streams], **scenario or {}),
        Receiver(estimator=estimator, **receiver),
        schedule,
    )


@dataclass
class Bench:
    effort: Effort
    pool: Pool[Block]
    folder: Path
    on_progress: Callable[[], None] = lambda: None
    """Called whenever some packets are done."""
    force: bool = False
    found: tuple[int, int] = field(default=(0, 0), init=False)
    """Of the curves that it is working on: how many are whole, and of how many."""
    _files: dict[Path, ResultsFile] = field(default_factory=dict, init=False)

    def until_errors(self, points: Sequence[Point], precision: int = 1) -> list[ErrorRate]:
        errors = precision * self.effort.errors
        packets = errors * max(_PACKETS_AN_ERROR, round(5 / self.effort.low_per))
        return self._run(points, Stop(packets, errors), counts_file(self.folder, errors=errors))

    def for_packets(self, points: Sequence[Point], precision: int = 1) -> list[ErrorRate]:
        packets = precision * self.effort.packets
        return self._run(points, Stop(packets, None), counts_file(self.folder, packets=packets))

    def curves(self, starts: Mapping[str, Point], level: float, precision: int = 1) -> dict[str, Curve]:
        """From each start, step the SNR until two points bracket the packet error rate `level`."""
        curves: dict[str, list[ErrorRate]] = {label: [] for label in starts}
        due = dict(starts)
        self.found = 0, len(starts)
        while due:
            labels = list(due)[: max(_CURVES_AT_ONCE, self.pool.room())]
            for label, rate in zip(
                labels, self.until_errors([due[each] for each in labels], precision), strict=True
            ):
                curves[label] = sorted([*curves[label], rate], key=lambda each: each.snr_db)
                point, snr_db = due[label], _next_snr(curves[label], level)
                if snr_db is not None and _SNR_RANGE_DB[0] <= snr_db <= _SNR_RANGE_DB[1]:
                    due[label] = replace(point, scenario=replace(point.scenario, snr=snr_db))
                else:
                    del due[label]
                self.found = len(starts) - len(due), len(starts)
        return dict(curves)

    def _run(self, points: Sequence[Point], stop: Stop, path: Path) -> list[ErrorRate]:
        if path not in self._files:
            self._files[path] = ResultsFile(path, self.force)
        results = self._files[path]
        results.note_plugins(points)
        unique = list(dict.fromkeys(points))
        sweep = run_sweep(unique, stop, self.pool, results, progress=lambda *_: self.on_progress())
        rates = dict(zip(unique, sweep, strict=True))
        return [rates[point] for point in points]


def counts_file(folder: Path, **stop: int) -> Path:
    """Each stop has a file of its own, so that experiments share points whatever their order."""
    ((unit, count),) = stop.items()
    return folder / f"{unit}-{count}.json"


def _next_snr(curve: Curve, level: float) -> float | None:
    """The last step is a half one where a whole one would go far below the level, at great cost."""
    first, last = curve[0], curve[-1]
    if first.per < level:
        return first.snr_db - 1
    if last.per < level:
        return None
    return last.snr_db + (0.5 if last.per < 1.8 * level else 1)


def batches(point: Point, packets: int, lanes: int = 32) -> Iterator[tuple[range, list[Packet]]]:
    for first in range(0, packets, lanes):
        indices = range(first, min(first + lanes, packets))
        yield indices, [draw_packet(point.scenario, index) for index in indices]


def failures_with(estimator: type[Estimator], point: Point, packets: list[Packet]) -> list[int]:
    """The lanes that the pipeline gets wrong with this estimator in place of the point's."""
    psdus = run_batch(replace(design_for(point), estimator=estimator), batch_of(point, packets)).psdus
    return [lane for lane, packet in enumerate(packets) if psdus[lane] != packet.psdu]
