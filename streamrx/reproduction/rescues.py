"""What `--rescue` gains: on the paper's link, and on others."""

from dataclasses import replace
from typing import Any

from streamrx.drawing.style import new_figure
from streamrx.reproduction.bench import Bench, setup
from streamrx.reproduction.claims import Claim, Findings
from streamrx.reproduction.curves import Curve, crossing, gap
from streamrx.reproduction.error_rates import HIGH_PER
from streamrx.reproduction.style import crossings_table, draw_curves, percent
from streamrx.simulation.point import point_with

# Each with an SNR near which to begin.
_LINKS: dict[str, dict[str, Any]] = {
    "MCS 2, 30 bytes": {"mcs": 2, "bytes": 30, "snr": 10},
    "MCS 3": {"mcs": 3, "snr": 14},
    "MCS 11": {"mcs": 11, "snr": 11},
    "MCS 15": {"mcs": 15, "snr": 23},
    "MCS 19": {"mcs": 19, "snr": 10},
    "MCS 27": {"mcs": 27, "snr": 10},
    "MCS 11, 1 kHz of Doppler": {"mcs": 11, "doppler_hz": 1000, "assumed_doppler_hz": "auto", "snr": 12},
    "MCS 11, LDPC": {"mcs": 11, "coding": "ldpc", "snr": 11},
    "MCS 2, 30 bytes, LDPC": {"mcs": 2, "bytes": 30, "coding": "ldpc", "snr": 10},
}


def rescue(bench: Bench) -> Findings:
    level = bench.effort.low_per
    curves: dict[str, Curve] = {}
    for name, precision in (("perfect", 2), ("punctured", 1), ("joint", 2)):
        curves |= bench.curves({name: setup(name)}, level, precision)
        curves |= bench.curves({f"{name}, rescued": setup(name, rescue=True)}, level, precision)
    claims = [
        Claim(
            text,
            f"{name} behind joint, rescued; 2x2, {percent(level)}",
            gap(curves[name], curves["joint, rescued"], level),
            low=least,
            is_ours=True,
        )
        for text, name, least in (
            ("A rescue gains about 1 dB", "joint", 0.8),
            ("It beats knowing the channel", "perfect", 0),
        )
    ]
    title = "2x2 16-QAM, 1000 bytes, 7 iterations, with and without --rescue"
    figure, (panel,) = new_figure()
    draw_curves(panel, curves, title)
    tables = {title: crossings_table(curves, "perfect", level), "joint on other links": _other_links(bench)}
    return Findings(claims, {"per-rescue": figure}, tables)


def _other_links(bench: Bench) -> list[tuple[str, ...]]:
    starts = {label: point_with({"estimator": "joint", **link}) for label, link in _LINKS.items()}
    plain = bench.curves(starts, HIGH_PER)
    rescued = bench.curves(
        {
            label: replace(point, receiver=replace(point.receiver, rescue=True))
            for label, point in starts.items()
        },
        HIGH_PER,
    )
    rows: list[tuple[str, ...]] = [("link", f"SNR at {percent(HIGH_PER)}, rescued (dB)", "gain (dB)")]
    for label, curve in rescued.items():
        rows.append((label, crossing(curve, HIGH_PER).text(), gap(plain[label], curve, HIGH_PER).text()))
    return rows
