"""Checks beyond the paper, all 2x2: the pipeline itself, harder channels, and the real front end."""

from typing import Any

from streamrx.drawing.style import new_figure
from streamrx.reproduction.bench import Bench, setup
from streamrx.reproduction.claims import Claim, Findings, per_in_percent
from streamrx.reproduction.curves import gap
from streamrx.reproduction.error_rates import HIGH_PER
from streamrx.reproduction.style import crossings_table, draw_curves, percent

# IT++ 4.3.1 with the true channel: exact MAP demapping and log-MAP, 7 whole-packet iterations.
_ITPP_PER = {12: 0.115, 14: 0.019, 15: 0.005}
_RADIO = {"iq": True, "cfo": 100e3, "clock_ppm": 20}


def pipeline(bench: Bench) -> Findings:
    level = HIGH_PER
    starts = {"pipelined": setup("perfect"), "whole-packet": setup("perfect", schedule="whole-packet")}
    curves = bench.curves(starts, level, precision=2)
    claims = [
        Claim(
            "Pipelining costs nothing",
            f"pipelined behind whole-packet; perfect, {percent(level)}",
            gap(curves["pipelined"], curves["whole-packet"], level),
            low=-0.1,
            high=0.1,
            is_ours=True,
        )
    ]
    snrs = [snr for snr, per in _ITPP_PER.items() if per >= bench.effort.low_per / 2]
    ours = bench.until_errors([setup("perfect", snr) for snr in snrs], precision=2)
    # log-MAP is too slow for rare errors.
    exact = bench.until_errors([setup("perfect", snr, demapper="map", decoder="log-map") for snr in snrs[:1]])
    texts = [[per_in_percent(rate).text() for rate in rates] for rates in (ours, exact)]
    rows = [
        ("receiver", *(f"{snr} dB" for snr in snrs)),
        ("IT++, MAP and log-MAP, whole packet", *(f"{100 * _ITPP_PER[snr]:g}" for snr in snrs)),
        ("perfect, default demapper and decoder", *texts[0]),
        ("perfect, MAP and log-MAP", *texts[1], *[""] * (len(ours) - len(exact))),
    ]
    return Findings(claims, tables={"Packet error rate in percent, against IT++": rows})


def channels(bench: Bench) -> Findings:
    cases: dict[str, dict[str, Any]] = {
        "TGn E": {"channel": "tgn-e"},
        "unrelated phases": {"random_phases": True},
    }
    figure, panels = new_figure(len(cases), width=10.5, height=4)
    findings = Findings(figures={"per-channels": figure})
    for panel, (title, scenario) in zip(panels, cases.items(), strict=True):
        starts = {name: setup(name, scenario=scenario) for name in ("perfect", "punctured", "joint")}
        curves = bench.curves(starts, HIGH_PER)
        draw_curves(panel, curves, f"2x2, {title}")
        findings.tables[f"2x2, {title}"] = crossings_table(curves, "perfect", HIGH_PER)
        ahead = gap(curves["punctured"], curves["joint"], HIGH_PER)
        quantity = f"punctured behind joint; {title}, {percent(HIGH_PER)}"
        findings.claims.append(
            Claim("joint is no worse than punctured", quantity, ahead, low=0, is_ours=True)
        )
    return findings


def front_end(bench: Bench) -> Findings:
    level, findings = HIGH_PER, Findings()
    curves = {}
    for name, precision in (("punctured", 1), ("joint", 2)):
        curves[name] = bench.curves({name: setup(name)}, level, precision)[name]
        curves |= bench.curves({f"{name}, through IQ": setup(name, scenario=_RADIO)}, level)
        findings.claims.append(
            Claim(
                "The front end costs little",
                f"IQ behind tones; {name}, {percent(level)}",
                gap(curves[f"{name}, through IQ"], curves[name], level),
                high=0.7,
                is_ours=True,
            )
        )
    findings.figures["per-front-end"], (panel,) = new_figure()
    draw_curves(panel, curves, "2x2; IQ with 100 kHz of carrier and 20 ppm of clock offset")
    return findings
