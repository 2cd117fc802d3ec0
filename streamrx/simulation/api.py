"""`simulate`, for Python and for the command line, and the files that it leaves besides its counts."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Literal, overload

from streamrx.config.checks import check_whole
from streamrx.config.keywords import show_keywords
from streamrx.config.runtime import FilePath
from streamrx.config.sweep import SWEEP_OPTIONS
from streamrx.errors import InputError
from streamrx.files.destinations import SAVED_PACKET, VECTORS, Destinations
from streamrx.files.records import claimed_csv, write_csv
from streamrx.host.compilation import Progress, compile_packages
from streamrx.outputs.details import FIRST_FRAMES, FrameChoice
from streamrx.outputs.vectors import FILE_PATTERN as VECTORS_PATTERN
from streamrx.plugins.programs import check_startable
from streamrx.pools.opening import open_pool
from streamrx.simulation.cautions import warn_about
from streamrx.simulation.failures import (
    FILE_PATTERN,
    check_vectors_of,
    load_packet,
    rerun,
    save_failures,
    save_packet_vectors,
)
from streamrx.simulation.gaps import checked_per
from streamrx.simulation.packets import draw_packet
from streamrx.simulation.point import Point, files_read_by, points_of
from streamrx.simulation.rates import ErrorRate, Stop
from streamrx.simulation.receiving import design_for, ending_programs
from streamrx.simulation.results import Results
from streamrx.simulation.results_file import ResultsFile
from streamrx.simulation.sweep import run_sweep
from streamrx.stages.limits import MAX_LANES

DEFAULT_PACKETS, DEFAULT_ERRORS = 10_000, 100


class SweepFiles:
    """All are checked when it is made, and not after hours of work."""

    def __init__(
        self,
        points: Sequence[Point],
        out: FilePath | None,
        plot: FilePath | None,
        csv: FilePath | None,
        save_failed: FilePath | None,
        force: bool,
        per: float | None = None,
        vectors: FilePath | None = None,
        frames: str | Iterable[int] | None = None,
    ) -> None:
        self.results = Results()
        self.results.per = None if per is None else checked_per(per, points)
        self.saved_packets = 0
        self._plot, self._failures = (Path(each) if each else None for each in (plot, save_failed))
        destinations = Destinations(files_read_by(points), force)
        if self._failures:
            destinations.claim_directory("--save-failed", self._failures, FILE_PATTERN, SAVED_PACKET)
        self._vectors, self._chosen = claimed_vectors(vectors, frames, destinations)
        if self._vectors:
            check_vectors_of(points)
        if out:
            destinations.reserve(f"--out {out}", Path(out))
        if self._plot:
            destinations.claim_plot(self._plot)
        self.csv = claimed_csv(csv, destinations) if csv else None

    def add(self, rate: ErrorRate) -> None:
        self.results.append(rate)
        if self._failures:
            self.saved_packets += len(save_failures(rate, self._failures))
        if self._vectors:
            for number in self._chosen.among(rate.packets, rate.failed):
                save_packet_vectors(
                    rate.point, draw_packet(rate.point.scenario, number), number, self._vectors
                )

    def finish(self) -> None:
        if self._plot and self.results:
            self.results.plot(
                self._plot, per=self.results.per if self.results.has_curves else None, force=True
            )
        if self.csv and self.results:
            write_csv(self.results.records(), self.csv)


def claimed_vectors(
    folder: FilePath | None, frames: str | Iterable[int] | None, destinations: Destinations
) -> tuple[Path | None, FrameChoice]:
    if frames is not None and not folder:
        raise InputError("--frames chooses the packets for --vectors: add that, or leave it out")
    if folder:
        destinations.claim_directory("--vectors", Path(folder), VECTORS_PATTERN, VECTORS)
    return Path(folder) if folder else None, FrameChoice(FIRST_FRAMES if frames is None else frames)


def replayed(
    path: FilePath, changes: dict[str, Any], vectors: FilePath | None, force: bool
) -> list[dict[str, Any]]:
    saved = load_packet(Path(path))
    return rerun(saved, changes, claimed_vectors(vectors, None, Destinations([Path(path)], force))[0])


@overload
def simulate(*, replay: FilePath, **changes: Any) -> list[dict[str, Any]]: ...
@overload
def simulate(
    *,
    packets: int | None = None,
    errors: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    lanes: int | Literal["auto"] | None = None,
    out: FilePath | None = None,
    plot: FilePath | None = None,
    csv: FilePath | None = None,
    save_failed: FilePath | None = None,
    progress: Callable[[float, int], None] | None = None,
    force: bool = False,
    per: float | None = None,
    vectors: FilePath | None = None,
    frames: str | Iterable[int] | None = None,
    **grid: Any,
) -> Results: ...
def simulate(
    *,
    packets: int | None = None,
    errors: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    lanes: int | Literal["auto"] | None = None,
    out: FilePath | None = None,
    plot: FilePath | None = None,
    csv: FilePath | None = None,
    save_failed: FilePath | None = None,
    replay: FilePath | None = None,
    progress: Callable[[float, int], None] | None = None,
    force: bool = False,
    per: float | None = None,
    vectors: FilePath | None = None,
    frames: str | Iterable[int] | None = None,
    **grid: Any,
) -> Results | list[dict[str, Any]]:
    """Error rates at every combination of the listed options, which are the flags of `streamrx simulate`.

    A point ends after `packets` packets or `errors` errors. With neither given they are 10,000 and 100.
    `progress` is told how many points are done, and of how many. With `replay`, it gives the JSON lines
    of that saved packet.

    >>> low, high = simulate(mcs=11, snr=[0, 40], estimator="joint", packets=8, workers=1)
    >>> low.per, high.per
    (1.0, 0.0)
    """
    if replay:
        check_replay_is_alone(packets, errors, scheduler, out, plot, csv, save_failed, per, frames)
        return replayed(replay, grid, vectors, force)
    counts = ResultsFile(out, force)
    points, stop = points_of(counts.with_its_decoder(grid)), stop_of(packets, errors)
    files = SweepFiles(points, out, plot, csv, save_failed, force, per, vectors, frames)
    with closing(rates_of(points, stop, workers, scheduler, lanes, counts, progress)) as rates:
        for rate in rates:
            files.add(rate)
    files.finish()
    return files.results


show_keywords(simulate, {name: each.default for name, each in SWEEP_OPTIONS.items()})


def check_replay_is_alone(*others: Any) -> None:
    if any(each is not None for each in others):
        raise InputError("--replay runs one packet: it takes only the receiver's flags, --vectors and --json")


def stop_of(packets: int | None, errors: int | None) -> Stop:
    if packets is None:
        return Stop(DEFAULT_PACKETS, DEFAULT_ERRORS if errors is None else errors or None)
    return Stop(packets, errors or None)


def rates_of(
    points: Sequence[Point],
    stop: Stop,
    workers: int | None,
    scheduler: str | None,
    lanes: int | str | None,
    results: ResultsFile,
    progress: Callable[[float, int], None] | None = None,
    on_compile: Progress | None = None,
) -> Generator[ErrorRate, None, None]:
    """Check all that can be checked, then yield each point's rates as they are ready."""
    lane_count = None if lanes in (None, "auto") else check_whole("lanes, unless auto,", lanes, 1, MAX_LANES)
    results.check_belongs_to(points, stop)
    workers = checked_workers(points, workers, scheduler)
    results.note_plugins(points)
    with open_pool(workers, scheduler) as pool, ending_programs():
        results.check_writable()
        compile_for(points, on_compile)
        warn_about(points)
        yield from run_sweep(points, stop, pool, results, lane_count, progress)


def checked_workers(points: Sequence[Point], workers: int | None, scheduler: str | None) -> int | None:
    """Load every algorithm, and return the workers to use: only this process, for a class of a script."""
    if workers is None and scheduler is None and any(point.receiver.scripted_plugins for point in points):
        workers = 1
    for point in points:
        if scheduler is not None or workers != 1:
            point.receiver.check_importable_elsewhere("workers=1")
        if scheduler is not None:
            point.receiver.check_stays_here()
        check_startable(point.receiver.commands.values())
        design_for(point)
    return workers


def compile_for(points: Sequence[Point], progress: Progress | None) -> None:
    """Fill the cache before any worker starts, or each would compile for itself."""
    needs = {
        "demappers": True,
        "frontend": any(point.scenario.iq for point in points),
        "chip": any(point.receiver.hardware for point in points),
        "rescue": any(point.receiver.rescue for point in points),
    }
    compile_packages([package for package, is_needed in needs.items() if is_needed], progress)
