"""Experiments that the paper lacks: harder conditions, other decoders, and trade-offs for hardware."""

from dataclasses import replace
from typing import Any

from streamrx.drawing.style import new_figure
from streamrx.reproduction.bench import HIGH_PER, MCS_BY_STREAMS, Bench, setup
from streamrx.reproduction.claims import Claim, Findings
from streamrx.reproduction.style import crossings_table, draw_curves, look_of, percent
from streamrx.simulation.curves import Curve, Measured, crossing, gap
from streamrx.simulation.plots import draw_per
from streamrx.simulation.point import point_with
from streamrx.simulation.rates import ErrorRate

_RADIO = {"iq": True, "cfo": 100e3, "clock_ppm": 20}
_OTHER_DECODERS = ("max-log", "sova", "log-map")
# Each with an SNR near which to begin.
_RESCUED_LINKS: dict[str, dict[str, Any]] = {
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
# Where the lag and the word length are varied.
_SNR_DB = 13
_ESTIMATORS = ("punctured", "joint")
_LAGS = (1, 2, 4, 6, 8, 12, 16, 24, 48)
_WORD_LENGTHS = (2, 3, 4, 5, 6, 8, None)


def pipeline(bench: Bench) -> Findings:
    """The pipeline against iterations over the whole packet, both given the channel."""
    starts = {"pipelined": setup("perfect"), "whole-packet": setup("perfect", schedule="whole-packet")}
    curves = bench.curves(starts, HIGH_PER, precision=2)
    quantity = f"pipelined behind whole-packet; perfect, {percent(HIGH_PER)}"
    behind = gap(curves["pipelined"], curves["whole-packet"], HIGH_PER)
    return Findings([Claim("Pipelining costs nothing", quantity, behind, low=-0.1, high=0.1, is_ours=True)])


def channels(bench: Bench) -> Findings:
    """Channels on which smoothing across tones helps little, or not at all."""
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
    """Samples through the real front end, against tones."""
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


def decoders(bench: Bench) -> Findings:
    """The default decoder against the others, for one to four streams."""
    rows: list[tuple[str, ...]] = [
        (
            "streams",
            f"auto: SNR at {percent(HIGH_PER)} (dB)",
            *(f"{name} behind it (dB)" for name in _OTHER_DECODERS),
        )
    ]
    claims = []
    for streams in MCS_BY_STREAMS:
        starts = {
            name: setup("joint", 15 if streams == 1 else 11, streams, decoder=name)
            for name in ("auto", *_OTHER_DECODERS)
        }
        # One stream's curves are so flat that their gaps need more errors.
        curves = bench.curves(starts, HIGH_PER, precision=4 if streams == 1 else 1)
        behind = {name: gap(curves[name], curves["auto"], HIGH_PER) for name in _OTHER_DECODERS}
        rows.append(
            (
                str(streams),
                crossing(curves["auto"], HIGH_PER).text(),
                *(each.text() for each in behind.values()),
            )
        )
        best = min(behind, key=lambda name: behind[name].value)
        quantity = f"auto behind the best other; joint, {streams}x{streams}, {percent(HIGH_PER)}"
        measured = gap(curves["auto"], curves[best], HIGH_PER)
        claims.append(
            Claim("The default decoder is as good as any", quantity, measured, high=0.15, is_ours=True)
        )
    return Findings(claims, tables={"Decoders, with joint and 16-QAM": rows})


def rescue(bench: Bench) -> Findings:
    """What `--rescue` gains: on the paper's link, and on others."""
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
    starts = {label: point_with({"estimator": "joint", **link}) for label, link in _RESCUED_LINKS.items()}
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


def lag(bench: Bench) -> Findings:
    """How late the feedback may be."""
    figure, (panel,) = new_figure()
    columns = []
    for name, without in zip(_ESTIMATORS, ("preamble", "preamble-smoothed"), strict=True):
        *rates, fixed = bench.until_errors(
            [*(setup(name, _SNR_DB, lag=each) for each in _LAGS), setup(without, _SNR_DB)]
        )
        draw_per(panel, _LAGS, rates, label=name, **look_of(name))
        panel.axhline(fixed.per, linestyle="--", linewidth=1, color=look_of(without)["color"], label=without)
        columns.append(map(_per_in_percent, rates))
    panel.set(xscale="log", xlabel="feedback lag (ticks; 1 is the paper's)")
    panel.set_xticks(_LAGS, map(str, _LAGS))
    panel.set_xticks([], minor=True)
    panel.set_title(f"2x2 16-QAM at {_SNR_DB} dB, 39 symbols, 7 iterations", fontsize="medium")
    panel.legend(fontsize="small", loc="center right")
    rows = [("lag", *(f"{name} (%)" for name in _ESTIMATORS)), *zip(map(str, _LAGS), *columns, strict=True)]
    return Findings(figures={"per-lag": figure}, tables={f"PER against lag, 2x2 at {_SNR_DB} dB": rows})


def word_length(bench: Bench) -> Findings:
    """How short an LLR may be."""
    figure, (left, right) = new_figure(2, width=10.5, height=4)
    places, labels = range(len(_WORD_LENGTHS)), [str(bits or "float32") for bits in _WORD_LENGTHS]
    curves = {
        name: bench.until_errors([setup(name, _SNR_DB, llr_bits=bits) for bits in _WORD_LENGTHS])
        for name in _ESTIMATORS
    }
    for name, rates in curves.items():
        draw_per(left, places, rates, label=name, **look_of(name))
    lines = [rate.to_json() for rate in curves["punctured"]]
    llr, total = ([line[key] / 1000 for line in lines] for key in ("llr_bytes", "link_bytes"))
    right.bar(places, total, color="lightgray", label="tones, soft symbols, estimates, edge metrics")
    right.bar(places, llr, color="tab:blue", label="LLRs")
    right.set(ylabel="kB on the links for one packet (punctured)", ylim=(0, 1.2 * max(total)), axisbelow=True)
    for panel in (left, right):
        panel.set_xticks(places, labels)
        panel.set_xlabel("LLR word length (bits)")
        panel.legend(fontsize="small")
    figure.suptitle(f"2x2 16-QAM at {_SNR_DB} dB, 1000 bytes, 7 iterations")
    columns = [
        *(map(_per_in_percent, rates) for rates in curves.values()),
        *(map("{:.0f}".format, each) for each in (llr, total)),
    ]
    headings = ("bits", *(f"{name} (%)" for name in curves), "LLRs (kB)", "all links (kB)")
    table = [headings, *zip(labels, *columns, strict=True)]
    return Findings(
        figures={"per-llr-bits": figure}, tables={f"PER against word length, 2x2 at {_SNR_DB} dB": table}
    )


def _per_in_percent(rate: ErrorRate) -> str:
    return Measured(*(100 * each for each in (rate.per, *rate.ci95))).text(digits=1)
