"""The estimator on made-up decisions, against the paper's closed forms: its Figs. 6 and 7.

The closed forms give the open-loop MSE, summed over the links, with E_s = 1 and rho = 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from streamrx.drawing.style import new_figure
from streamrx.reproduction.bench import Bench, batches, failures_with, setup
from streamrx.reproduction.claims import Claim, Findings
from streamrx.simulation.curves import Measured, ratio
from streamrx.stages.arrays import Complexes
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.constellation import constellation, modulate
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting
from streamrx.stages.estimators.punctured import PuncturedEstimator
from streamrx.stages.phy.ht import ht_format


@dataclass(frozen=True)
class OpenLoop:
    rows: int
    """N_d."""
    decision_variance: float
    """sigma_s^2."""
    snr_db: float = 14.0
    streams: int = 2
    """As many as antennas."""
    bias_share: float = 0.5
    """Where errors are biased, |m|^2 over sigma_s^2."""

    @property
    def noise(self) -> float:
        return float(self.streams * 10 ** (-self.snr_db / 10))

    @property
    def effective_noise(self) -> float:
        """v: the noise, and the decision errors as the channel passes them on."""
        return self.streams * self.decision_variance + self.noise

    @property
    def energy(self) -> float:
        """A diagonal element of the soft symbols' Gram matrix."""
        return self.rows * (1 + self.decision_variance)

    def optimal(self) -> float:
        """Equation (37)."""
        return self.streams**2 / (self.energy / self.effective_noise + 1)

    def biased(self) -> float:
        """Equation (40), with Lambda from the first and last lines of (39)."""
        identity = np.eye(self.streams)
        psi = (self.energy + self.effective_noise) * identity
        phi = self.bias_share * self.decision_variance * (1 - identity)
        change = np.linalg.inv(psi) - np.linalg.inv(psi + self.rows * phi)
        return self.optimal() + self.streams * self.energy * float(np.trace(change))

    def mismatched(self) -> float:
        """Equation (46), which is given as the limit of many rows."""
        shrinkage = 1 / (1 + self.decision_variance)
        return self.optimal() + self.streams**2 * shrinkage * (1 - shrinkage)


Kind = Literal["optimal", "biased", "mismatched", "orthogonal"]

_VARIANCES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)
_ROWS = (2, 4, 6, 8, 12, 16, 24, 48, 96)
_PAPERS_CASE = OpenLoop(rows=12, decision_variance=0.1)
_TRIALS_A_PACKET = 40


def squared_errors(case: OpenLoop, kind: Kind, trials: int) -> NDArray[np.float64]:
    """||H - estimate||^2 of each trial. From h = 0 and P = R_h, one Kalman update is equation (35).

    A decision is its symbol plus an independent error, as in the analysis. In the `orthogonal` case the
    error is independent of the decision instead, as that of a posterior mean is uncorrelated with it.
    """
    rng, streams, variance = np.random.default_rng(0), case.streams, case.decision_variance
    channel = complex_noise(rng, (streams, streams, trials))
    points = rng.choice(constellation(4), (case.rows, streams, trials))
    errors = complex_noise(rng, points.shape, variance)
    noise = complex_noise(rng, points.shape, case.noise)
    if kind == "biased":
        errors = errors * (1 - case.bias_share) ** 0.5 + (case.bias_share * variance) ** 0.5
    decisions = points + errors
    if kind == "orthogonal":
        decisions = points * (1 + variance) ** 0.5
        points = decisions + errors
    received = np.einsum("rsk,dsk->drk", channel, points) + noise

    levels = np.full((streams, trials), case.noise, np.float32)
    start = Estimate(np.zeros_like(channel), np.ones(channel.shape, np.float32), levels)
    estimator = PuncturedEstimator(start, Setting(ht_format(8 * streams - 5), case.rows, 1, (), np.inf, 0.0))
    assumed = np.full((streams, trials), 0 if kind == "mismatched" else variance, np.float32)
    estimator.update([Feedback(0, row, received[row], decisions[row], assumed) for row in range(case.rows)])
    return np.asarray((np.abs(estimator.estimate(0).channel - channel) ** 2).sum((0, 1)), np.float64)


def open_loop(bench: Bench) -> Findings:
    trials = _TRIALS_A_PACKET * bench.effort.packets
    figure, (left, right) = new_figure(2, width=10.5)
    _draw(left, _VARIANCES, [OpenLoop(_PAPERS_CASE.rows, each) for each in _VARIANCES], trials)
    _draw(right, _ROWS, [OpenLoop(each, _PAPERS_CASE.decision_variance) for each in _ROWS], trials)
    left.set(xlabel="decision error variance", title="12 decisions")
    right.set(xlabel="decisions, N_d", title="decision error variance 0.1")
    left.legend(fontsize="small")
    figure.suptitle("Open loop, 2x2 16-QAM at 14 dB: closed forms (lines) and simulation (marks)")
    return Findings([*_mse_claims(trials), *_per_claims(bench)], {"open-loop-mse": figure})


def _draw(panel: Axes, places: Sequence[float], cases: list[OpenLoop], trials: int) -> None:
    looks: dict[Kind, str] = {"optimal": "C0o", "biased": "C1x", "mismatched": "C2+", "orthogonal": "k."}
    for kind, look in looks.items():
        label: str = kind
        if kind == "orthogonal":
            label = "optimal, errors independent of the decisions"
        else:
            line = "--" if kind == "biased" else "-"
            panel.plot(places, [getattr(case, kind)() for case in cases], look[:2] + line, linewidth=1.2)
        simulated = [squared_errors(case, kind, trials).mean() for case in cases]
        panel.plot(places, simulated, look, label=label, fillstyle="full" if kind == "orthogonal" else "none")
    panel.set(xscale="log", yscale="log", ylabel="MSE, summed over the four links")
    panel.set_xticks(places, [f"{each:g}" for each in places])
    panel.set_xticks([], minor=True)


def _mse_claims(trials: int) -> list[Claim]:
    def in_db(samples: NDArray[np.float64]) -> Measured:
        return Measured(*(10 * np.log10(Measured.mean_of(samples))).tolist())

    def excess(kind: Kind) -> Measured:
        optimal = squared_errors(_PAPERS_CASE, "optimal", trials)
        return in_db(1 + (squared_errors(_PAPERS_CASE, kind, trials) - optimal) / optimal.mean())

    few, many = _PAPERS_CASE, OpenLoop(_ROWS[-1], _PAPERS_CASE.decision_variance)
    forms: tuple[tuple[Kind, str, OpenLoop, float], ...] = (
        ("optimal", "optimal MSE", few, few.optimal()),
        ("orthogonal", "optimal MSE, if errors are independent of the decisions", few, few.optimal()),
        ("biased", "biased MSE", few, few.biased()),
        ("mismatched", "mismatched MSE", many, many.mismatched()),
    )
    return [
        *(
            Claim(
                f"The closed form gives the {title}",
                f"simulated over closed form; {case.rows} decisions, variance 0.1",
                in_db(squared_errors(case, kind, trials) / form),
                low=-0.5,
                high=0.5,
            )
            for kind, title, case, form in forms
        ),
        Claim("Biased errors raise the MSE", "biased over optimal; 12 decisions", excess("biased"), low=0),
        Claim(
            "Ignoring the errors raises it",
            "mismatched over optimal; 12 decisions",
            excess("mismatched"),
            low=0,
        ),
    ]


def _per_claims(bench: Bench) -> list[Claim]:
    """The pipeline again, but the estimator is given made-up decisions in place of the stages' own."""
    point, precision = setup("punctured", _PAPERS_CASE.snr_db), 8
    (perfect,) = bench.for_packets([setup("perfect", _PAPERS_CASE.snr_db)], precision)
    failed: dict[float, list[int]] = {_PAPERS_CASE.decision_variance: [], 0.0: []}
    rng = np.random.default_rng(0)
    for indices, packets in batches(point, perfect.packets):
        sent = np.concatenate(
            [modulate(packet.bits) for packet in packets if packet.bits is not None], axis=-1
        )
        for variance, listed in failed.items():
            listed += [indices[lane] for lane in failures_with(_told(sent, variance, rng), point, packets)]
        bench.on_progress()
    text = "With decisions that good, the loss in PER is negligible"
    return [
        Claim(
            text,
            f"PER over perfect's; 14 dB, decision variance {variance:g}",
            ratio(listed, perfect.failed),
            high=1.5,
            unit="",
        )
        for variance, listed in failed.items()
    ]


def _told(sent: Complexes, variance: float, rng: np.random.Generator) -> type[Estimator]:
    class Told(PuncturedEstimator):
        def update(self, feedback: Sequence[Feedback]) -> None:
            super().update(
                [
                    row._replace(
                        stage=0,  # Independent errors leave nothing to puncture.
                        mean=sent[row.symbol] + complex_noise(rng, row.mean.shape, variance),
                        variance=np.full_like(row.variance, variance),
                    )
                    for row in feedback
                ]
            )

    return Told
