"""`design`, for Python and for the command line."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamrx.config.checks import check_real, check_whole
from streamrx.config.delays import parse_duration
from streamrx.config.keywords import show_keywords
from streamrx.config.options import unknown_option
from streamrx.config.runtime import FilePath
from streamrx.config.sweep import DESIGN_OPTIONS
from streamrx.errors import InputError
from streamrx.files.destinations import Destinations, make_folder
from streamrx.files.records import RecordList, claimed_csv, write_csv
from streamrx.files.scratch import scratch_folder
from streamrx.host.compilation import Progress
from streamrx.pools.opening import open_pool
from streamrx.reproduction.bench import Bench, Effort, counts_file
from streamrx.simulation.api import checked_workers, compile_for
from streamrx.simulation.cautions import warn_about
from streamrx.simulation.point import files_read_by, points_of
from streamrx.simulation.receiving import ending_programs
from streamrx.simulation.results_file import ResultsFile
from streamrx.sizing.designs import SizedDesign, best_of, size_designs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_SNR_DB = 25.0


class Designs(RecordList[SizedDesign]):
    """A list of `SizedDesign`."""

    @property
    def best(self) -> SizedDesign | None:
        """Of the designs that are signed off, the one that needs the least SNR, in its slowest case."""
        return best_of(self)

    def plot(self, path: FilePath | None = None, *, force: bool = False) -> "Figure":
        """The SNR that each needs, against its latency."""
        from streamrx.drawing.style import saved_if_named
        from streamrx.sizing.plot import plot_designs

        if not self:
            raise InputError("there are no designs to draw")
        return saved_if_named(plot_designs(self), path, force)


def design(
    *,
    deadline: str = "16us",
    per: float = 0.01,
    errors: int = 50,
    workers: int | None = None,
    scheduler: str | None = None,
    out: FilePath | None = None,
    plot: FilePath | None = None,
    csv: FilePath | None = None,
    force: bool = False,
    **grid: Any,
) -> Designs:
    """The SNR that each design needs for `per`, and its latency. Keywords are the flags of `streamrx design`.

    >>> designs = design(hardware=["example:asic"], iterations=[1, 2], bytes=50, per=0.3, errors=5, workers=1)
    >>> designs[0].latency_us < designs[1].latency_us
    True
    """
    search = DesignSearch(grid, deadline, per, errors, out, force)
    return search.run(workers, scheduler, plot, csv)


show_keywords(design, {name: each.default for name, each in DESIGN_OPTIONS.items()})


class DesignSearch:
    """The designs to try, and their budget. Both are checked when it is made."""

    def __init__(
        self, grid: dict[str, Any], deadline: str, per: float, errors: int, out: FilePath | None, force: bool
    ) -> None:
        if unknown := grid.keys() - DESIGN_OPTIONS.keys():
            raise unknown_option(min(unknown), DESIGN_OPTIONS)
        if not grid.get("hardware"):
            raise InputError("a design needs a model of its hardware: give --hardware, such as example:asic")
        self._deadline_us = parse_duration(deadline) / 1e3
        self._has_reference = bool(grid.get("with_float"))
        self._out, self._force = Path(out) if out else None, force
        per = check_real("the packet error rate", per, 1e-4, 0.5)
        self._effort = Effort(check_whole("the number of errors", errors, 5, 1000), per, packets=0)
        earlier = counts_file(self._out, errors=errors) if self._out and self._out.is_dir() else None
        self.points = points_of(ResultsFile(earlier, force).with_its_decoder(grid) | {"snr": 0})

    def run(
        self,
        workers: int | None,
        scheduler: str | None,
        plot: FilePath | None,
        csv: FilePath | None,
        on_progress: Callable[[int, int], None] = lambda found, wanted: None,
        on_compile: Progress | None = None,
        on_start: Callable[[], None] = lambda: None,
    ) -> Designs:
        """`on_progress` is told how many of the SNRs have been found, and of how many."""
        workers = checked_workers(self.points, workers, scheduler)
        destinations = Destinations(files_read_by(self.points), self._force)
        if plot:
            destinations.claim_plot(Path(plot))
        table = claimed_csv(csv, destinations) if csv else None
        with ExitStack() as stack:
            if self._out:
                make_folder("--out", self._out)
            folder = self._out or stack.enter_context(scratch_folder())
            compile_for(self.points, on_compile)
            warn_about(self.points, _USUAL_SNR_DB)
            on_start()
            pool = stack.enter_context(open_pool(workers, scheduler))
            stack.enter_context(ending_programs())
            bench: Bench = Bench(self._effort, pool, folder, lambda: on_progress(*bench.found), self._force)
            designs = Designs(
                size_designs(self.points, bench, self._effort.low_per, self._deadline_us, self._has_reference)
            )
        if plot:
            designs.plot(plot, force=True)
        if table:
            write_csv(designs.records(), table)
        return designs
