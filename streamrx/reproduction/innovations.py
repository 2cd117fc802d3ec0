"""The innovations' correlation, punctured and not (the paper's Fig. 4), and the choice of c (Fig. 5)."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from streamrx.drawing.style import new_figure
from streamrx.reproduction.bench import Bench, batches, failures_with, setup
from streamrx.reproduction.claims import Claim, Findings
from streamrx.simulation.curves import Measured
from streamrx.stages.arrays import Complexes
from streamrx.stages.estimators.base import Feedback
from streamrx.stages.estimators.punctured import PuncturedEstimator

_SNR_DB = 14
_FIGURES_THRESHOLD = 0.8
_THRESHOLDS = (0, 0.25, 0.5, 1, 2, 2.5, 4, 8, 16, math.inf)


def correlation(bench: Bench) -> Findings:
    count = bench.effort.errors // 2
    before, after, in_place = np.stack([_correlations(x) for x in islice(_failed_packets(), count)], axis=1)
    figure, panels = new_figure(3, width=11, height=3.7)
    titles = (
        "before puncturing",
        f"punctured at c = {_FIGURES_THRESHOLD}",
        "the survivors, left in their rows",
    )
    pictures = [np.abs(each.mean(0)) for each in (before, after, in_place)]
    for panel, picture, title in zip(panels, pictures, titles, strict=True):
        image = panel.imshow(picture, vmin=0, vmax=pictures[0].max(), cmap="magma_r")
        panel.set(title=title, xlabel="row at tick n", ylabel="row at tick n - 2")
        panel.grid(visible=False)
    figure.colorbar(image, label="|correlation| over E|x[0]|²")
    figure.suptitle(f"Innovations of {count} failed packets, 2x2 at {_SNR_DB} dB, MAP demapper and SOVA")

    whole, left = (np.diagonal(each, 2, 1, 2).real.mean(1) for each in (before, in_place))
    claims = [
        Claim(
            "Innovations two ticks apart are correlated",
            "correlation of x[f] with the earlier x[f - 2], over the power of x[0]",
            Measured.mean_of(whole),
            low=0.3,
            unit="",
        ),
        Claim(
            "Puncturing removes most of that",
            f"the share left among the survivors at c = {_FIGURES_THRESHOLD}",
            Measured.mean_of(left / whole),
            high=0.5,
            unit="",
        ),
    ]
    return Findings(claims, {"innovation-correlation": figure})


def threshold(bench: Bench) -> Findings:
    figure, (panel,) = new_figure()
    findings = Findings(figures={"mse-threshold": figure})
    for streams, chosen in ((2, 2.5), (3, 2), (4, 2)):
        points = [setup("punctured", _SNR_DB, streams, as_paper=True, threshold=c) for c in _THRESHOLDS]
        rates = bench.for_packets(points)
        mse, low, high = np.array([(rate.mse, *(rate.mse_ci95 or ())) for rate in rates]).T
        panel.errorbar(
            range(len(mse)), mse, [mse - low, high - mse], fmt="o-", ms=4, label=f"{streams}x{streams}"
        )
        best = _THRESHOLDS.index(chosen)
        change = 10 * math.log10(mse[-1] / mse[best])
        # As if the two were independent, which overstates the doubt: they share their packets.
        reach = 10 / math.log(10) * math.hypot(*(high[place] / mse[place] - 1 for place in (-1, best)))
        quantity = f"MSE at c = inf over that at c = {chosen:g}; {streams}x{streams}, {_SNR_DB} dB"
        measured = Measured(change, change - reach, change + reach)
        findings.claims.append(Claim("The chosen c lowers the MSE", quantity, measured, low=0))
    panel.set_xticks(range(len(_THRESHOLDS)), [f"{c:g}" for c in _THRESHOLDS])
    panel.set(xlabel="threshold c", ylabel="channel MSE over link power", ylim=(0, None))
    panel.set_title(
        f"The last demapper's estimate at {_SNR_DB} dB; MAP (2x2) or MMSE, and SOVA", fontsize="medium"
    )
    panel.legend()
    return findings


def _failed_packets() -> Iterator[Complexes]:
    """The innovations (ticks, rows, antennas and tones) of each, while the pipeline is full."""
    point = setup("punctured", _SNR_DB, as_paper=True, threshold=_FIGURES_THRESHOLD)
    ticks: list[Complexes] = []

    class Recording(PuncturedEstimator):
        def update(self, feedback: Sequence[Feedback]) -> None:
            super().update(feedback)
            if len(feedback) == len(self.feeding_stages(self.setting.iterations)):
                ticks.append(np.array([self.innovation(row) for row in feedback]))

    for _, packets in batches(point, 100_000):
        ticks.clear()
        failed = failures_with(Recording, point, packets)
        by_lane = np.split(np.array(ticks), len(packets), axis=-1)
        yield from (by_lane[lane].reshape(*by_lane[lane].shape[:2], -1) for lane in failed)


def _correlations(x: Complexes) -> NDArray[np.complex128]:
    """E[x_{n-2} x_n^H]; E[y_{n-2} y_n^H], with the survivors moved up as G does; and without that move."""
    kept = np.ones(x[2:].shape, bool)
    kept[:, 2:] = np.abs((x[:-2, :-2] * x[2:, 2:].conj()).real) <= _FIGURES_THRESHOLD  # N0 is one.
    x = x[2:]
    order = np.argsort(~kept, axis=1, kind="stable")

    def among(values: Complexes, present: NDArray[np.bool_]) -> NDArray[np.complex128]:
        values, weights = values * present, present.astype(np.float32)
        pairs = (weights[:-2] @ weights[2:].mT).sum(0)
        return np.asarray((values[:-2] @ values[2:].conj().mT).sum(0) / np.maximum(pairs, 1), np.complex128)

    moved = np.take_along_axis(x, order, 1), np.take_along_axis(kept, order, 1)
    matrices = np.array([among(x, np.ones_like(kept)), among(*moved), among(x, kept)])
    return np.asarray(matrices / np.mean(np.abs(x[:, 0]) ** 2))
