"""A receiver with its algorithms loaded, and the rules that choose them where the user does not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

from streamrx.stages.burst import Midambles
from streamrx.stages.codes.base import BlockDecoder
from streamrx.stages.codes.bcc.bcjr import (
    CancellingDecoder,
    IntegerCancellingDecoder,
    IntegerScaledDecoder,
    ScaledDecoder,
)
from streamrx.stages.codes.bcc.decoder import Decoder
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.codes.ldpc.layered import LdpcDecoder
from streamrx.stages.demappers.a_posteriori import MapDemapper, MaxLogDemapper
from streamrx.stages.demappers.base import Demapper
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.demappers.nearby import NearbyDemapper
from streamrx.stages.estimators.base import Estimate, Estimator, Setting
from streamrx.stages.estimators.midambles import RetrainedEstimator
from streamrx.stages.fixed.formats import QFormat
from streamrx.stages.llr import Quantiser
from streamrx.stages.numbering import all_stages
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.turbo.costs import Model

_FEW_HYPOTHESES, _MANY_HYPOTHESES, _FEW_CELLS = 1 << 8, 1 << 12, 1 << 11
_DENSE_BITS = 8
"""Of a point. From here on, searching nearby loses next to nothing, and is faster."""


@dataclass(frozen=True)
class Design:
    demapper: Callable[[FrameFormat], Demapper]
    decoder: Callable[[FrameFormat], type[Decoder] | type[LdpcDecoder] | type[BlockDecoder]]
    """A format whose code it cannot decode gets the code's own."""
    estimator: type[Estimator]
    quantiser: Quantiser = field(default_factory=lambda: Quantiser(None))
    iterations: int = 1
    threshold: float | None = None
    doppler_hz: float | None = 0
    """None has the estimator notice motion for itself."""
    free: bool = False
    """Whether a demapper takes the newest estimate at hand, and does not wait for its own."""
    lag: int = 1
    model: Model | None = None
    """Of hardware, if there is any."""
    names: Callable[[FrameFormat], Mapping[str, str]] = lambda format: {}
    """Of the estimator, the demapper and the decoder that a format gets. A model may price them by these."""
    formats: Mapping[str, QFormat] = field(default_factory=dict, hash=False)
    """Of the fields that are in fixed point."""
    counts_cycles: bool = False
    """Whether some actors may say how long they took."""
    has_plugins: bool = False

    @classmethod
    def around(cls, demapper: type[Demapper], estimator: type[Estimator]) -> "Design":
        """With the decoder that suits the demapper, for use outside the pipeline."""
        return cls(demapper, partial(decoder_behind, demapper), estimator)

    def shares_lengths(self, format: FrameFormat) -> bool:
        """Whether a batch may hold frames of different lengths. Plug-ins are promised that it does not."""
        are_able = (
            self.estimator.traits.shares_lengths and format.code.shares_lengths and not format.midamble_period
        )
        return are_able and not self.has_plugins and not (self.formats or (self.model and self.free))

    def new_estimator(self, preamble: Estimate, setting: Setting, midambles: Midambles | None) -> Estimator:
        if midambles and not self.estimator.traits.knows_channel:
            return RetrainedEstimator(self.estimator, preamble, setting, midambles)
        return self.estimator(preamble, setting)

    @property
    def keeps_records(self) -> bool:
        """Whether each actor sends the sink a `Record`."""
        return bool(self.model or self.formats)

    @cached_property
    def feeding(self) -> tuple[int, ...]:
        """The stages that report to the estimator, in rising order."""
        return tuple(sorted(map(int, set(self.estimator.feeding_stages(self.iterations)))))

    def feeding_in(self, format: FrameFormat) -> tuple[int, ...]:
        """An estimator that takes no feedback must still learn when each midamble is due, from reports."""
        ends = all_stages(self.iterations)[0], all_stages(self.iterations)[-1]
        return self.feeding or (ends if format.midamble_period else ())


def quickest_demapper(format: FrameFormat) -> type[Demapper]:
    """For the first pass. MMSE ends in max-log, so one stream needs only that."""
    return MaxLogDemapper if format.space_time_streams == 1 else MmseDemapper


def usual_demapper(format: FrameFormat) -> type[Demapper]:
    """What `--demapper auto` stands for: the best that is worth its time on every frame."""
    # Under STBC, one stream's two points do not disturb each other, so MMSE is as good, and is faster.
    if format.streams > 2 or format.stbc:
        return MmseDemapper
    if format.streams == 2 and format.bits_per_point >= _DENSE_BITS:
        return NearbyDemapper
    # LDPC gains 0.3 dB from the exact sums. Beyond 16-QAM they take too long.
    is_exact = isinstance(format.code, LdpcCode) and format.streams == 2 and format.bits_per_point <= 4
    return MapDemapper if is_exact else MaxLogDemapper


def strongest_demapper(format: FrameFormat, cells: int) -> type[Demapper]:
    """For a frame that has failed: MAP if it has few hypotheses on each tone, or many but few `cells`."""
    hypotheses = 1 << (format.for_demappers.streams - 1) * format.bits_per_point
    most = _MANY_HYPOTHESES if cells <= _FEW_CELLS else _FEW_HYPOTHESES
    if hypotheses <= most:
        return MapDemapper
    return NearbyDemapper if format.streams == 2 and not format.stbc else MmseDemapper


def decoder_behind(demapper: type[Demapper], format: FrameFormat, is_fixed: bool = False) -> type[Decoder]:
    """The one that serves this demapper best."""
    if issubclass(demapper, MmseDemapper) and format.streams > 1:
        return IntegerCancellingDecoder if is_fixed else CancellingDecoder
    return IntegerScaledDecoder if is_fixed else ScaledDecoder
