"""A profile's tables as plain text cells, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import NamedTuple

from streamrx.profiling.metrics import LinkTraffic, Metrics, Spread
from streamrx.profiling.runs import Profile
from streamrx.timing.trace import Trace, replicas_in


class Table(NamedTuple):
    title: str
    heads: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    """How many columns, from the left, are not numbers."""


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{float(f'{value:.3g}'):.4f}".rstrip("0").rstrip(".")


def spread_cells(spread: Spread | None) -> list[str]:
    return [figure(value) for value in (spread.p50, spread.p99, spread.max)] if spread else ["-"] * 3


def spread_table(title: str, spreads: dict[str, Spread | None]) -> Table:
    rows = [[name, *spread_cells(spread)] for name, spread in spreads.items()]
    return Table(title, ("", "p50", "p99", "max"), rows)


def comparison(profiles: Sequence[Profile]) -> Table:
    heads = "processes", "load", "good", "frames/s", "Mbit/s", "real time", "p50", "p99", "max"
    rows = [
        [
            _processes(profile.trace),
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


def _processes(trace: Trace) -> str:
    replicas = replicas_in(trace.processes)
    return f"{len(trace.processes)}" + f" ({replicas} replicas)" * (replicas > 1)


def details(metrics: Metrics, most_links: int | None = None) -> list[Table]:
    tables = [_latencies(metrics), _actors(metrics), _links(metrics, most_links), _path(metrics)]
    if metrics.clocks_us:
        rows = [[n, figure(c["offset"]), figure(c["uncertainty"])] for n, c in metrics.clocks_us.items()]
        tables.append(Table("Clocks, as corrected", ("node", "ahead by, us", "give or take, us"), rows))
    return tables


def _latencies(metrics: Metrics) -> Table:
    spreads = {
        "frame, from its last sample to its bytes, ms": metrics.frame_latency_ms,
        "symbol, from its arrival to the last decoder, ms": metrics.symbol_arrival_latency_ms,
        "symbol, from entering the pipeline, ms": metrics.symbol_latency_ms,
        "estimate staleness, ticks": metrics.staleness_ticks,
        "estimate staleness, ms": metrics.staleness_ms,
    }
    return spread_table("End to end", spreads)


def _actors(metrics: Metrics) -> Table:
    rows = [
        [
            each.actor,
            each.process,
            f"{each.works:,}",
            figure(1e3 * each.compute_ms / max(each.works, 1)),
            *(
                f"{time / metrics.seconds / 1e3:.1%}"
                for time in (each.compute_ms, each.codec_ms, each.queue_ms, each.waiting_ms)
            ),
        ]
        for each in metrics.actors
    ]
    return Table(
        "Actors", ("actor", "process", "works", "us each", "compute", "codec", "queue", "waiting"), rows, 2
    )


def _links(metrics: Metrics, most: int | None) -> Table:
    def total_transit(link: LinkTraffic) -> float:
        return link.messages * link.transit_ms.p50 if link.transit_ms else 0.0

    shown = sorted(metrics.links, key=total_transit, reverse=True)[:most] if most else metrics.links
    rows = [
        [
            each.link,
            each.transport,
            f"{each.messages:,}",
            figure(each.bytes / 1e3),
            *spread_cells(each.transit_ms),
        ]
        for each in shown
    ]
    cut = f": the {len(shown)} of {len(metrics.links)} with most time in transit" * (
        len(shown) < len(metrics.links)
    )
    return Table(f"Links{cut}", ("link", "by", "messages", "kB", "p50 ms", "p99 ms", "max ms"), rows, 2)


def _path(metrics: Metrics) -> Table:
    rows = [[name, f"{share:.1%}"] for name, share in list(metrics.critical_path.items())[:5]]
    return Table("Critical path", ("held up by", "share"), rows)
