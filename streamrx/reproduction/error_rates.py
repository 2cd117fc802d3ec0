"""The paper's packet error rates, for 2x2, 3x3 and 4x4, with our own estimators beside them."""

import math
from collections.abc import Mapping

from streamrx.drawing.style import new_figure
from streamrx.reproduction.bench import HIGH_PER, Bench, setup
from streamrx.reproduction.claims import Claim, Findings
from streamrx.reproduction.style import crossings_table, draw_curves, percent
from streamrx.simulation.curves import Curve, gap
from streamrx.simulation.point import Point

_OTHER_THRESHOLDS = (1, 4, math.inf)
_MAIN = ("perfect", "preamble", "punctured")


def two_streams(bench: Bench) -> Findings:
    level = bench.effort.low_per
    starts = _all_estimators(2, 12, as_paper=False)
    # These two lie so close that their gap needs more errors.
    close = bench.curves({name: starts.pop(name) for name in ("perfect", "joint")}, level, precision=2)
    curves = {"perfect": close["perfect"], **bench.curves(starts, level), "joint": close["joint"]}
    where = f"2x2, {percent(level)}"
    claims = [
        *_papers_claims(curves, level, where, 0.5),
        *_baseline_claims(curves, level, where),
        *_threshold_claims(curves, level, where, 2.5),
        Claim(
            "At low SNR a large c is better",
            f"c = 2.5 behind c = 4; 2x2, {percent(2 * HIGH_PER)}",
            gap(curves["punctured"], curves["punctured, c = 4"], 2 * HIGH_PER),
            low=0,
        ),
        Claim(
            "punctured wins back much of the loss",
            f"preamble behind punctured; {where}",
            gap(curves["preamble"], curves["punctured"], level),
            low=1.3,
            is_ours=True,
        ),
        _joint_claim(curves, level, where, 0.4),
    ]
    title = "2x2 16-QAM, 1000 bytes, 7 iterations, default demapper and decoder"
    findings = Findings(claims, tables={title: crossings_table(curves, "perfect", level)})
    plain = {label: curve for label, curve in curves.items() if "," not in label}
    thresholds = {
        "perfect": curves["perfect"],
        "preamble": curves["preamble"],
        "punctured, c = 2.5": curves["punctured"],
        **{label: curve for label, curve in curves.items() if "," in label},
    }
    for name, shown in (("per-2x2", plain), ("per-2x2-thresholds", thresholds)):
        findings.figures[name], (panel,) = new_figure()
        draw_curves(panel, shown, title)
    return findings


def two_streams_as_paper(bench: Bench) -> Findings:
    """The main claims again, with the exact MAP demapper and SOVA."""
    level = bench.effort.low_per
    main = bench.curves({name: setup(name, as_paper=True) for name in _MAIN}, level)
    curves = main | bench.curves({name: setup(name, as_paper=True) for name in ("song", "em-dd")}, HIGH_PER)
    claims = [
        *_papers_claims(curves, level, f"2x2, MAP and SOVA, {percent(level)}", 0.5),
        *_baseline_claims(curves, HIGH_PER, f"2x2, MAP and SOVA, {percent(HIGH_PER)}"),
    ]
    title = "2x2 16-QAM, 1000 bytes, 7 iterations, MAP demapper and SOVA"
    figure, (panel,) = new_figure()
    draw_curves(panel, curves, title)
    table = crossings_table(main, "perfect", level)
    return Findings(claims, {"per-2x2-map-sova": figure}, {title: table})


def three_streams(bench: Bench) -> Findings:
    return _more_streams(bench, 3)


def four_streams(bench: Bench) -> Findings:
    return _more_streams(bench, 4)


def _more_streams(bench: Bench, streams: int) -> Findings:
    size, level = f"{streams}x{streams}", HIGH_PER
    as_paper = bench.curves(_all_estimators(streams, 11, as_paper=True), level)
    low = bench.effort.low_per
    defaults = bench.curves({name: setup(name, 11, streams) for name in (*_MAIN, "joint")}, low)
    where = f"{size}, SOVA, {percent(level)}"
    claims = [
        *_papers_claims(as_paper, level, where, None),
        *_baseline_claims(as_paper, level, where),
        *_threshold_claims(as_paper, level, where, 2),
        _joint_claim(as_paper, level, where, 0.8),
        *_papers_claims(defaults, low, f"{size}, {percent(low)}", None),
        _joint_claim(defaults, low, f"{size}, {percent(low)}", 0.8),
    ]
    figure, panels = new_figure(2, width=10.5)
    findings = Findings(claims, {f"per-{size}": figure})
    iterations = defaults["perfect"][0].settings["iterations"]
    shown = (as_paper, "SOVA", level), (defaults, "the default decoder", low)
    for panel, (curves, decoder, depth) in zip(panels, shown, strict=True):
        title = f"{size} 16-QAM, {iterations} iterations, MMSE and {decoder}"
        draw_curves(panel, curves, title)
        findings.tables[title] = crossings_table(curves, "perfect", depth)
    return findings


def _all_estimators(streams: int, snr_db: float, as_paper: bool) -> dict[str, Point]:
    starts = {name: setup(name, snr_db, streams, as_paper=as_paper) for name in _MAIN}
    for c in _OTHER_THRESHOLDS:
        starts[f"punctured, c = {c:g}"] = setup("punctured", snr_db, streams, as_paper=as_paper, threshold=c)
    others = ("song", "em-dd", "preamble-smoothed", "joint")
    return starts | {name: setup(name, snr_db, streams, as_paper=as_paper) for name in others}


def _papers_claims(
    curves: Mapping[str, Curve], level: float, where: str, nearly: float | None
) -> list[Claim]:
    """The paper says that 2x2 comes `nearly` to perfect, and that the larger systems gain significantly."""
    perfect, preamble, punctured = (curves[name] for name in _MAIN)
    loss = gap(preamble, perfect, level)
    first = Claim("The preamble alone loses about 3 dB", f"preamble behind perfect; {where}", loss, 2.5, 3.5)
    if nearly:
        left = gap(punctured, perfect, level)
        text = "The estimator almost makes up the loss"
        return [first, Claim(text, f"punctured behind perfect; {where}", left, high=nearly)]
    won = gap(preamble, punctured, level)
    text = "The estimator closes the gap significantly"
    return [first, Claim(text, f"preamble behind punctured; {where}", won, low=1)]


def _baseline_claims(curves: Mapping[str, Curve], level: float, where: str) -> list[Claim]:
    return [
        Claim(
            f"It beats {title}",
            f"{name} behind punctured; {where}",
            gap(curves[name], curves["punctured"], level),
            0,
        )
        for name, title in (("song", "Song's estimator"), ("em-dd", "EM-DD"))
    ]


def _threshold_claims(curves: Mapping[str, Curve], level: float, where: str, chosen: float) -> list[Claim]:
    return [
        Claim(
            text,
            f"c = {c:g} behind c = {chosen:g}; {where}",
            gap(curves[f"punctured, c = {c:g}"], curves["punctured"], level),
            low=0,
        )
        for text, c in (
            ("Puncturing lowers the error rate", math.inf),
            ("At high SNR a smaller c is better", 4),
        )
    ]


def _joint_claim(curves: Mapping[str, Curve], level: float, where: str, within: float) -> Claim:
    behind = gap(curves["joint"], curves["perfect"], level)
    text = "joint comes close to knowing the channel"
    return Claim(text, f"joint behind perfect; {where}", behind, high=within, is_ours=True)
