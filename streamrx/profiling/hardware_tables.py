"""The figures of modelled hardware as tables, for the terminal and the report alike."""

from streamrx.profiling.hardware_figures import HardwareFigures
from streamrx.profiling.tables import Table, figure, spread_table

_PATH_SHOWN = 8


def hardware_tables(figures: HardwareFigures, most_links: int | None = None) -> list[Table]:
    return [_latencies(figures), _stages(figures), _links(figures, most_links), _path(figures)]


def _latencies(figures: HardwareFigures) -> Table:
    spreads = {
        "frame, from its last sample to its last bit, us": figures.latency_us,
        "symbol, from its last sample to the last decoder, us": figures.symbol_latency_us,
        "age of the newest symbol in an estimate, us": figures.feedback_age_us,
        "age of an estimate, ticks": figures.feedback_age_ticks,
    }
    return spread_table("Modelled hardware: latency", spreads)


def _stages(figures: HardwareFigures) -> Table:
    rows = [
        [
            each.actor,
            figure(each.cost_us),
            f"{each.utilisation:.0%}",
            f"{each.queue_symbols:,}",
            f"{each.queue_bits:,}",
        ]
        for each in figures.stages
    ]
    return Table(
        "Modelled hardware: stages",
        ("actor", "us each", "utilisation", "queue, symbols", "queue, bits"),
        rows,
    )


def _links(figures: HardwareFigures, most: int | None) -> Table:
    shown = sorted(figures.links, key=lambda each: -each.mbit_per_s)[:most] if most else figures.links
    rows = [
        [each.link, figure(each.cost_us), f"{each.message_bits:,}", figure(each.mbit_per_s)] for each in shown
    ]
    cut = f", the busiest {len(shown)} of {len(figures.links)}" * (len(shown) < len(figures.links))
    return Table(f"Modelled hardware: links{cut}", ("link", "us", "bits a message", "Mbit/s"), rows)


def _path(figures: HardwareFigures) -> Table:
    total, parts = sum(figures.critical_path_us.values()), list(figures.critical_path_us.items())
    if rest := parts[_PATH_SHOWN:]:
        parts[_PATH_SHOWN:] = [(f"{len(rest)} others", sum(time for _, time in rest))]
    rows = [[name, figure(time), f"{time / total:.0%}"] for name, time in parts]
    return Table("Modelled hardware: the slowest frame's critical path", ("held up by", "us", "share"), rows)
