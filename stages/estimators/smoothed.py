"""The estimate from the long training, smoothed across tones."""

from streamrx.stages.estimators.base import Estimate, Setting
from streamrx.stages.estimators.joint.smoothing import Smoother
from streamrx.stages.estimators.preamble import PreambleEstimator


class SmoothedPreambleEstimator(PreambleEstimator):
    """What `joint` starts from, with no feedback."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        channel, variance, noise = preamble
        smoothed = Smoother(channel, variance, setting).smooth(channel, variance)
        super().__init__(Estimate(smoothed.channel, smoothed.variance, noise), setting)
