"""Other ways to read the paper, tried in case ours is why a claim fails. Each is a plug-in.

Stored counts name this module and its classes, so none of them may be renamed.
"""

import math
from typing import Any

import numpy as np

from streamrx.reproduction.bench import HIGH_PER, Bench, setup
from streamrx.reproduction.claims import Findings
from streamrx.reproduction.style import percent
from streamrx.simulation.curves import crossing, gap
from streamrx.simulation.point import Point
from streamrx.stages.codes.bcc.sova import SovaDecoder
from streamrx.stages.estimators.base import Estimate, Setting
from streamrx.stages.estimators.em_dd import EmDdEstimator
from streamrx.stages.estimators.punctured import PuncturedEstimator
from streamrx.stages.estimators.song import SongEstimator
from streamrx.stages.numbering import all_stages, decoder_stages


class SignedBeta(PuncturedEstimator):
    """Equation (12) to the letter, with no absolute value."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        self.lowest = -math.inf


class LiteralStart(PuncturedEstimator):
    """P_{-1} by the paper's formula, with E_s shared among the streams."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        power = preamble.channel.real**2 + preamble.channel.imag**2
        super().__init__(preamble._replace(variance=power / (power / preamble.noise[:, None] + 1)), setting)


class NoNoiseUpdate(PuncturedEstimator):
    """Equation (28) to the letter gives no update where there are no priors; this gives none anywhere."""

    def estimate(self, symbol: int) -> Estimate:
        return _without_variance(super().estimate(symbol))


class APosteriori(PuncturedEstimator):
    a_posteriori = True


class DecodersOnly(PuncturedEstimator):
    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        return decoder_stages(iterations)[1:]


class EveryStage(PuncturedEstimator):
    """The text after equation (12) speaks of the first demapper's and decoder's outputs as rows."""

    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        return all_stages(iterations)


class UnscaledSova(SovaDecoder):
    scale = 1.0


class ExtrinsicSong(SongEstimator):
    a_posteriori = False


class LiteralEmDd(EmDdEstimator):
    """Extrinsic feedback, each tone's own noise update, and no word of the estimate's error."""

    a_posteriori = False
    pools_noise = False

    def estimate(self, symbol: int) -> Estimate:
        return _without_variance(super().estimate(symbol))


def _without_variance(estimate: Estimate) -> Estimate:
    return estimate._replace(variance=np.zeros_like(estimate.variance))


def readings(bench: Bench) -> Findings:
    def plugin(kind: type) -> str:
        return f"{__name__}:{kind.__name__}"

    starts: dict[str, Point] = {
        "punctured, as built": setup("punctured", 13),
        "c = 0, which drops every repeated row": setup("punctured", 13, threshold=0),
        "beta with its sign": setup(plugin(SignedBeta), 13),
        "P at the start by the paper's formula": setup(plugin(LiteralStart), 13),
        "no noise update": setup(plugin(NoNoiseUpdate), 13),
        "a posteriori feedback": setup(plugin(APosteriori), 13),
        "feedback from the decoders only": setup(plugin(DecodersOnly), 13),
        "feedback from the first two stages too": setup(plugin(EveryStage), 13),
        "song, as built": setup("song", 13),
        "song with extrinsic feedback": setup(plugin(ExtrinsicSong), 13, schedule="whole-packet"),
        "em-dd, as built": setup("em-dd", 13),
        "em-dd in the pipeline": setup("em-dd", 13, schedule="pipelined"),
        "em-dd in the pipeline, to the letter": setup(plugin(LiteralEmDd), 14),
    }
    references = dict.fromkeys(starts, setup("perfect"))
    components: dict[str, dict[str, Any]] = {
        "punctured with MAP and SOVA": {},
        "punctured with MAP and unscaled SOVA": {"decoder": plugin(UnscaledSova)},
        "punctured with MAP and log-MAP": {"decoder": "log-map"},
    }
    for label, options in components.items():
        starts[label] = setup("punctured", 13, as_paper=True, **options)
        references[label] = setup("perfect", as_paper=True, **options)
    curves, perfect = bench.curves(starts, HIGH_PER), bench.curves(references, HIGH_PER)
    rows: list[tuple[str, ...]] = [("reading", f"SNR at {percent(HIGH_PER)} (dB)", "behind perfect (dB)")]
    for label, curve in curves.items():
        rows.append((label, crossing(curve, HIGH_PER).text(), gap(curve, perfect[label], HIGH_PER).text()))
    return Findings(tables={"Other readings of the paper, 2x2": rows})
