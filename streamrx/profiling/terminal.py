"""Profiles in a terminal: a live view of a run, and the table that compares those that have finished."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import rich.table
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from streamrx.profiling.runs import Profile, ProfileRun
from streamrx.timing.tables import Table, figure, spread_cells
from streamrx.wiring.placement import ProcessSpec, replicas_in

_WINDOW_NS = 1_000_000_000
# Workers send their records ten times a second, so the newest moments are not all here yet.
_SETTLING_NS = 200_000_000


@contextmanager
def live_view(run: ProfileRun, title: str, console: Console) -> Iterator[None]:
    """The busiest actors' shares of the last second, and the frames that came out in it."""
    with Live(
        console=console,
        get_renderable=lambda: snapshot(run, title, console.height - 3),
        refresh_per_second=2,
        transient=True,
    ):
        yield


def snapshot(run: ProfileRun, title: str, most_rows: int) -> RenderableType:
    log, offered = run.session.log, run.offered
    if not log or not offered.began_ns:
        return Text(f"{title}: starting up")
    until = time.monotonic_ns() - _SETTLING_NS
    since = max(until - _WINDOW_NS, min(offered.began_ns, until - 1))
    actors = log.actors
    busy = np.zeros(len(actors))
    for _, clock, works, _ in log.pieces[-15 * len(log.processes) :]:
        starts, ends = (
            np.clip(works[edge] - (clock.offset if clock else 0), since, until) for edge in ("start", "end")
        )
        busy += np.bincount(works["actor"], ends - starts, len(actors)) / (until - since)
    latencies = [(out - due) / 1e6 for _, due, out, _ in log.deliveries[-20_000:] if since <= out < until]
    headline = f"{title}: {figure(len(latencies) * 1e9 / (until - since))} frames/s"
    if latencies:
        headline += f", latency {figure(float(np.median(latencies)))} ms"
    if offered.total_samples:
        headline += f", {offered.samples / offered.total_samples:.0%} offered"
    grid = rich.table.Table.grid(padding=(0, 2))
    homes = {actor: process.name for process in log.processes for actor in process.actors}
    for actor, share in ((actors[n], busy[n]) for n in sorted(np.argsort(-busy)[:most_rows])):
        grid.add_row(
            Text(actor), Text(homes[actor]), ProgressBar(1.0, share, width=36), Text(f"{share:4.0%}")
        )
    return Group(Text(headline), grid)


def comparison(profiles: Sequence[Profile]) -> Table:
    heads = "processes", "load", "good", "frames/s", "Mbit/s", "real time", "p50", "p99", "max"
    rows = [
        [
            _processes(profile.trace.processes),
            str(profile.load),
            f"{metrics.good_frames}/{metrics.frames}",
            figure(metrics.frames_per_s),
            figure(metrics.mbit_per_s),
            f"{figure(100 * metrics.real_time)}%",
            *spread_cells(metrics.frame_latency_ms),
        ]
        for profile in profiles
        for metrics in [profile.metrics]
    ]
    return Table("Throughput, and frame latency in ms", heads, rows, 2)


def _processes(processes: list[ProcessSpec]) -> str:
    replicas = replicas_in(processes)
    return f"{len(processes)}" + f" ({replicas} replicas)" * (replicas > 1)
