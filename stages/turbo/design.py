"""A receiver with its algorithms loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from streamrx.stages.codes.base import BlockDecoder
from streamrx.stages.codes.bcc.bcjr import CancellingDecoder, ScaledDecoder
from streamrx.stages.codes.bcc.decoder import Decoder
from streamrx.stages.codes.ldpc.layered import LdpcDecoder
from streamrx.stages.demappers.base import Demapper
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.estimators.base import Estimator
from streamrx.stages.llr import Quantiser
from streamrx.stages.phy.ppdu import FrameFormat
from streamrx.stages.turbo.costs import Cost


@dataclass(frozen=True)
class Design:
    demapper: Callable[[FrameFormat], Demapper]
    decoder: Callable[[FrameFormat], type[Decoder] | type[LdpcDecoder] | type[BlockDecoder]]
    """A format whose code it cannot decode gets the code's own."""
    estimator: type[Estimator]
    quantiser: Quantiser
    iterations: int
    threshold: float | None
    doppler_hz: float | None
    """None has the estimator notice motion for itself."""
    free: bool
    """Whether a demapper takes the newest estimate at hand, and does not wait for its own."""
    lag: int
    costs: tuple[Cost, ...] | None = None
    """Of modelled hardware, if there is any."""
    has_plugins: bool = False

    def shares_lengths(self, format: FrameFormat) -> bool:
        """Whether a batch may hold frames of different lengths. Plug-ins are promised that it does not."""
        are_able = self.estimator.traits.shares_lengths and format.code.shares_lengths
        return are_able and not self.has_plugins and self.costs is None

    @cached_property
    def feeding(self) -> tuple[int, ...]:
        """The stages that report to the estimator, in rising order."""
        return tuple(sorted(map(int, set(self.estimator.feeding_stages(self.iterations)))))


def decoder_behind(demapper: type[Demapper], format: FrameFormat) -> type[Decoder]:
    """The one that serves this demapper best."""
    return CancellingDecoder if issubclass(demapper, MmseDemapper) and format.streams > 1 else ScaledDecoder
