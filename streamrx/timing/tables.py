"""The figures of both clocks as tables of text, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import rich.box
import rich.table
from rich.text import Text

from streamrx.timing.metrics import LinkTraffic, Metrics, Spread

if TYPE_CHECKING:
    from streamrx.timing.hardware_figures import HardwareFigures

_PATH_SHOWN, _HARDWARE_PATH_SHOWN = 5, 8


class Table(NamedTuple):
    title: str
    heads: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    """How many columns, from the left, are not numbers."""


def rendered(table: Table) -> rich.table.Table:
    result = rich.table.Table(
        title=Text(f"\n{table.title}", "bold"),
        title_justify="left",
        box=rich.box.SIMPLE_HEAD,
        show_edge=False,
        padding=(0, 0, 0, 1),
        pad_edge=False,
    )
    result.min_width = len(table.title)
    for place, head in enumerate(table.heads):
        result.add_column(
            Text(head), justify="left" if place < table.text_columns else "right", overflow="fold"
        )
    for row in table.rows:
        result.add_row(*map(Text, row))
    return result


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{float(f'{value:.3g}'):.4f}".rstrip("0").rstrip(".")


def spread_cells(spread: Spread | None) -> list[str]:
    return [figure(value) for value in (spread.p50, spread.p99, spread.max)] if spread else ["-"] * 3


def _spread_table(title: str, spreads: dict[str, Spread | None]) -> Table:
    rows = [[name, *spread_cells(spread)] for name, spread in spreads.items()]
    return Table(title, ("", "p50", "p99", "max"), rows)


def wall_tables(metrics: Metrics, most_links: int | None = None) -> list[Table]:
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
    return _spread_table("End to end", spreads)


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
    rows = [[name, f"{share:.1%}"] for name, share in list(metrics.critical_path.items())[:_PATH_SHOWN]]
    return Table("Critical path", ("held up by", "share"), rows)


def hardware_tables(figures: "HardwareFigures", most_links: int | None = None) -> list[Table]:
    tables = [
        _hardware_latencies(figures),
        _hardware_stages(figures),
        _hardware_units(figures),
        _hardware_links(figures, most_links),
        _hardware_fifos(figures, most_links),
        _hardware_path(figures),
    ]
    return [table for table in tables if table.rows]


def _hardware_latencies(figures: "HardwareFigures") -> Table:
    spreads = {
        "frame, from its last sample to its last bit, us": figures.latency_us,
        "symbol, from its last sample to the last decoder, us": figures.symbol_latency_us,
        "age of the newest symbol in an estimate, us": figures.feedback_age_us,
        "age of an estimate, ticks": figures.feedback_age_ticks,
    }
    return _spread_table("Modelled hardware: latency", spreads)


def _hardware_stages(figures: "HardwareFigures") -> Table:
    rows = [
        [
            each.actor,
            figure(each.cost_us),
            figure(each.interval_us),
            f"{each.utilisation:.0%}",
            f"{each.queue_symbols:,}",
            f"{each.queue_bits:,}",
        ]
        for each in figures.stages
    ]
    return Table(
        "Modelled hardware: stages",
        ("actor", "us each", "every", "utilisation", "queue, symbols", "queue, bits"),
        rows,
    )


def _hardware_units(figures: "HardwareFigures") -> Table:
    rows = [[each.unit, f"{each.utilisation:.0%}", f"{each.frame_utilisation:.0%}"] for each in figures.units]
    return Table(
        "Modelled hardware: units", ("unit", "busy, of the data's time", "of a frame's and a SIFS"), rows
    )


def _hardware_fifos(figures: "HardwareFigures", most: int | None) -> Table:
    telling = sorted(figures.fifos, key=lambda each: (-each.stalled_us, -each.least_depth, -each.fill_bits))
    shown = telling[:most] if most else figures.fifos
    rows = [
        [
            each.link,
            *(
                f"{count:,}" if count is not None else "-"
                for count in (each.depth, each.least_depth, each.fill)
            ),
            *(f"{each.fill_bits:,}", f"{each.stalls:,}", figure(each.stalled_us)),
        ]
        for each in shown
    ]
    cut = f", the tightest {len(shown)} of {len(figures.fifos)}" * (len(shown) < len(figures.fifos))
    heads = "link", "depth", "least", "fill", "fill, bits", "stalls", "stalled, us"
    return Table(f"Modelled hardware: FIFOs{cut}", heads, rows)


def _hardware_links(figures: "HardwareFigures", most: int | None) -> Table:
    shown = sorted(figures.links, key=lambda each: -each.mbit_per_s)[:most] if most else figures.links
    rows = [
        [each.link, figure(each.cost_us), f"{each.message_bits:,}", figure(each.mbit_per_s)] for each in shown
    ]
    cut = f", the busiest {len(shown)} of {len(figures.links)}" * (len(shown) < len(figures.links))
    return Table(f"Modelled hardware: links{cut}", ("link", "us", "bits a message", "Mbit/s"), rows)


def _hardware_path(figures: "HardwareFigures") -> Table:
    total, parts = sum(figures.critical_path_us.values()), list(figures.critical_path_us.items())
    if rest := parts[_HARDWARE_PATH_SHOWN:]:
        parts[_HARDWARE_PATH_SHOWN:] = [(f"{len(rest)} others", sum(time for _, time in rest))]
    rows = [[name, figure(time), f"{time / total:.0%}"] for name, time in parts]
    return Table("Modelled hardware: the slowest frame's critical path", ("held up by", "us", "share"), rows)
