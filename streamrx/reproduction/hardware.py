"""Two trade-offs for a hardware designer: how late the feedback may be, and how short an LLR."""

from streamrx.drawing.style import new_figure
from streamrx.reproduction.bench import Bench, setup
from streamrx.reproduction.claims import Findings, per_in_percent
from streamrx.reproduction.style import look_of
from streamrx.simulation.plots import draw_per
from streamrx.simulation.rates import ErrorRate

_SNR_DB = 13
_LAGS = (1, 2, 4, 6, 8, 12, 16, 24, 48)
_WORD_LENGTHS = (2, 3, 4, 5, 6, 8, None)
_ESTIMATORS = ("punctured", "joint")


def lag(bench: Bench) -> Findings:
    figure, (panel,) = new_figure()
    columns = []
    for name, without in zip(_ESTIMATORS, ("preamble", "preamble-smoothed"), strict=True):
        *rates, fixed = bench.until_errors(
            [*(setup(name, _SNR_DB, lag=each) for each in _LAGS), setup(without, _SNR_DB)]
        )
        draw_per(panel, _LAGS, rates, label=name, **look_of(name))
        panel.axhline(fixed.per, linestyle="--", linewidth=1, color=look_of(without)["color"], label=without)
        columns.append(map(_percent, rates))
    panel.set(xscale="log", xlabel="feedback lag (ticks; 1 is the paper's)")
    panel.set_xticks(_LAGS, map(str, _LAGS))
    panel.set_xticks([], minor=True)
    panel.set_title(f"2x2 16-QAM at {_SNR_DB} dB, 39 symbols, 7 iterations", fontsize="medium")
    panel.legend(fontsize="small", loc="center right")
    rows = [("lag", *(f"{name} (%)" for name in _ESTIMATORS)), *zip(map(str, _LAGS), *columns, strict=True)]
    return Findings(figures={"per-lag": figure}, tables={f"PER against lag, 2x2 at {_SNR_DB} dB": rows})


def word_length(bench: Bench) -> Findings:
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
        *(map(_percent, rates) for rates in curves.values()),
        *(map("{:.0f}".format, each) for each in (llr, total)),
    ]
    headings = ("bits", *(f"{name} (%)" for name in curves), "LLRs (kB)", "all links (kB)")
    table = [headings, *zip(labels, *columns, strict=True)]
    return Findings(
        figures={"per-llr-bits": figure}, tables={f"PER against word length, 2x2 at {_SNR_DB} dB": table}
    )


def _percent(rate: ErrorRate) -> str:
    return per_in_percent(rate).text(digits=1)
