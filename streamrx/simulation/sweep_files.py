"""The files that a sweep leaves, besides its counts."""

from collections.abc import Iterable
from pathlib import Path

from streamrx.config.runtime import FilePath
from streamrx.files.destinations import SAVED_PACKET, Destinations
from streamrx.files.records import claimed_csv, write_csv
from streamrx.simulation.failures import FILE_PATTERN, save_failures
from streamrx.simulation.point import Point, files_read_by
from streamrx.simulation.rates import ErrorRate
from streamrx.simulation.results import Results


class SweepFiles:
    """All are checked when it is made, and not after hours of work."""

    def __init__(
        self,
        points: Iterable[Point],
        out: FilePath | None,
        plot: FilePath | None,
        csv: FilePath | None,
        save_failed: FilePath | None,
        force: bool,
    ) -> None:
        self.results = Results()
        self.saved_packets = 0
        self._plot, self._failures = (Path(each) if each else None for each in (plot, save_failed))
        destinations = Destinations(files_read_by(points), force)
        if self._failures:
            destinations.claim_directory("--save-failed", self._failures, FILE_PATTERN, SAVED_PACKET)
        if out:
            destinations.reserve(f"--out {out}", Path(out))
        if self._plot:
            destinations.claim_plot(self._plot)
        self.csv = claimed_csv(csv, destinations) if csv else None

    def add(self, rate: ErrorRate) -> None:
        self.results.append(rate)
        if self._failures:
            self.saved_packets += len(save_failures(rate, self._failures))

    def finish(self) -> None:
        if self._plot and self.results:
            self.results.plot(self._plot, force=True)
        if self.csv and self.results:
            write_csv(self.results.records(), self.csv)
