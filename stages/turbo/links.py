"""The links between the actors: who sends what to whom, in which shapes and number formats.

This is the only place that says so. The wiring, the codec, the checks of what arrives and the modelled
hardware's bit counts all follow from it.

A cell is one tone of one lane, lane after lane. A *streamed* message, of which every tick has several, is a
head and these arrays in a fixed layout: see `wire.py`. If it is about a symbol, it has only the lanes whose
frames reach that, which are the first. A *notice* comes once a batch, and goes through the general codec.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, product
from typing import Annotated, Any, NamedTuple, get_type_hints

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.fixed.formats import QFormat
from streamrx.stages.numbering import (
    ESTIMATOR,
    FRONT_END,
    SINK,
    all_actors,
    decoders,
    demappers,
    stage_names,
    turbo_actors,
)

Array = NDArray[Any]


@dataclass(frozen=True)
class NumberFormat:
    element: type[np.generic]
    bits: int
    """Of one number. In elements of uint8, the numbers are packed end to end."""


REAL, COMPLEX = NumberFormat(np.float32, 32), NumberFormat(np.complex64, 64)
_WHOLE = NumberFormat(np.int32, 32)


class Port(NamedTuple):
    """One array of a message."""

    number: NumberFormat | None
    """None for that in which the receiver's design passes LLRs."""
    axes: str
    """The names of their sizes, which are those of `Sizes`, or else numbers."""
    field: str = ""
    """The one of `--fixed` whose Q format it takes."""
    meaning: str = ""
    is_optional: bool = False

    def bits(self, sizes: "Sizes", llr: NumberFormat, formats: Mapping[str, QFormat] | None = None) -> int:
        """As they cross a socket or, with the fields' `formats`, a chip."""
        each = (self.number or llr).bits
        if formats and self.field in formats:
            each = formats[self.field].bits * (2 if self.number is COMPLEX else 1)
        return each * math.prod(sizes.of(self.axes))


class Sizes(NamedTuple):
    """Of the axes of one message's arrays. Under STBC, the pipeline's symbol is a pair."""

    lanes: int
    cells: int
    antennas: int
    rows: int
    """Antennas, for each OFDM symbol in one of the pipeline's."""
    channels: int
    """Space-time streams."""
    points: int
    """The same, for each OFDM symbol."""
    streams: int
    """Spatial streams, for each OFDM symbol."""
    bits: int
    """Of a constellation point."""
    edge: int
    """`Code.edge_size_for` the decoder."""
    iterations: int
    symbols: int
    """Of the longest frame."""

    def of(self, axes: str) -> tuple[int, ...]:
        return tuple(int(axis) if axis.isdigit() else getattr(self, axis) for axis in axes.split())


_RECEIVED = Port(COMPLEX, "rows cells", "received", "z, scaled to a nominal noise of 1")
_CHANNEL = Port(COMPLEX, "rows channels cells", "channel", "The estimate of H")
_VARIANCE = Port(REAL, "rows channels cells", "variance", "The variance of its error")
_NOISE = Port(REAL, "rows cells", "noise", "The variance of the noise")
_LLR = Port(None, "streams bits cells", "llr", "Extrinsic LLRs, ln P(1)/P(0)")
_COMMON = Port(
    COMPLEX,
    "2 rows lanes",
    "common",
    "The variances of the symbol's errors in gain (real) and phase (imaginary), and then the errors so far",
    is_optional=True,
)
_SCALE = Port(REAL, "rows cells", "scale", "What multiplies the noise. It comes only with `common`", True)


class Opening(NamedTuple):
    """A batch of users, one to a lane, is on its way."""

    batch: int
    oldest: int
    """Batches before this one are finished or abandoned."""
    format_name: str
    format_key: tuple[int, ...]
    antennas: int
    frames: tuple[int, ...]
    lengths: tuple[int, ...]
    """In bytes."""
    symbol_counts: tuple[int, ...]
    """Fewer than its length needs, if a frame was cut short. None has more than the one before it."""
    smoothing: tuple[bool, ...]
    """As in `Setting`."""
    wants: tuple[str, ...]
    """`Wants.names`."""
    estimate_ticks: Annotated[Array | None, Port(_WHOLE, "iterations symbols", is_optional=True)]
    """The tick of the estimate that each demapper must use, by a trace or by a model of hardware."""


class Training(NamedTuple):
    """The preamble's `Estimate`, which is for one OFDM symbol also under STBC."""

    channel: Annotated[Array, _CHANNEL._replace(axes="antennas channels cells")]
    variance: Annotated[Array, _VARIANCE._replace(axes="antennas channels cells")]
    noise: Annotated[Array, _NOISE._replace(axes="antennas cells")]


class Midamble(NamedTuple):
    """What one gives, as `Training` does for the preamble. All of a batch's come before that."""

    batch: int
    channel: Annotated[Array, Port(COMPLEX, "antennas channels cells")]
    variance: Annotated[Array, Port(REAL, "antennas channels cells")]


class Llrs(NamedTuple):
    """A symbol's received tones, and the extrinsic LLRs so far."""

    received: Annotated[Array, _RECEIVED]
    llr: Annotated[Array | None, _LLR]
    common: Annotated[Array | None, _COMMON] = None
    noise_scale: Annotated[Array | None, _SCALE] = None


class Edge(NamedTuple):
    """What the code hands on for a symbol, such as backward metrics."""

    metrics: Annotated[Array, Port(REAL, "lanes edge", "edge", "Backward metrics, or LDPC's settled bits")]


class SoftSymbols(NamedTuple):
    """A stage's report. The first stage to report on a symbol adds its received tones."""

    mean: Annotated[Array, Port(COMPLEX, "points cells", "soft", "The soft symbols")]
    variance: Annotated[Array, Port(REAL, "points cells", "soft", "Their variances")]
    received: Annotated[Array | None, _RECEIVED]


class ChannelState(NamedTuple):
    """The `Estimate` after a tick, or after the preamble at tick -1."""

    channel: Annotated[Array, _CHANNEL]
    variance: Annotated[Array, _VARIANCE]
    noise: Annotated[Array, _NOISE]


class Settled(NamedTuple):
    """The estimator's last update is done. If CSI is wanted, it adds its estimate for the last symbol."""

    batch: int
    channel: Annotated[Array | None, Port(COMPLEX, "antennas channels cells", is_optional=True)] = None
    variance: Annotated[Array | None, Port(REAL, "antennas channels cells", is_optional=True)] = None


class Decided(NamedTuple):
    batch: int
    psdus: tuple[bytes, ...]


class Credit(NamedTuple):
    """This batch has left the pipeline."""

    batch: int


class Tap(NamedTuple):
    """If details are wanted: a stage's LLRs, and from a demapper the channel and noise that it assumed."""

    llr: Annotated[Array, _LLR._replace(number=REAL)]
    channel: Annotated[Array | None, _CHANNEL]
    noise: Annotated[Array | None, _NOISE]
    received: Annotated[Array | None, _RECEIVED]


class Record(NamedTuple):
    """For a modelled chip: what an actor's work took, as far as that depends on the frames."""

    batch: int
    actor: str
    efforts: Array | None
    """(works, lanes, 4) of int32, with the columns below. The sink checks it, since actors' works differ."""
    saturations: Array | None
    """In fixed point: `Rounding.counts`."""


CODEWORDS, ITERATIONS, CYCLES, INTERVAL_CYCLES = range(4)
"""LDPC's codewords that were decoded and their iterations; and what a program has counted, or else -1."""


def no_efforts(shape: tuple[int, ...]) -> Array:
    return np.tile(np.array([0, 0, -1, -1], np.int32), (*shape, 1))


class Exchange(NamedTuple):
    """If test vectors are wanted: the streamed messages that a piece of work took, and those it sent."""

    batch: int
    actor: str
    work: int
    senders: tuple[int, ...]
    inputs: tuple[bytes, ...]
    receivers: tuple[int, ...]
    outputs: tuple[bytes, ...]


Streamed = Training | Llrs | Edge | SoftSymbols | ChannelState | Tap
Notice = Opening | Midamble | Settled | Decided | Credit | Record | Exchange
Message = Streamed | Notice
Route = tuple[str, str]
"""A sender and a receiver."""
Layout = tuple[tuple[int, np.dtype[Any], tuple[int, ...], bool], ...]
"""For each array of a message: its place among the fields, its element, its shape, and if it may be None."""


class MessageError(ValueError):
    """A message does not fit its batch or its receiver."""


class Chain(NamedTuple):
    """What the routes depend on."""

    iterations: int
    feeding: Sequence[str]
    """The stages that report to the estimator, in order."""

    @property
    def stages(self) -> tuple[str, ...]:
        return stage_names(self.iterations)


@dataclass(frozen=True, eq=False)
class LinkSpec:
    """One kind of link."""

    message: type[Message]
    routes: Callable[[Chain], Iterable[Route]]
    without: tuple[str, ...] = ()
    """The message's arrays that it does not carry."""
    is_modelled: bool = True
    """Whether hardware would have it too."""

    @cached_property
    def ports(self) -> Mapping[str, Port]:
        hints = get_type_hints(self.message, include_extras=True).items()
        declared = {name: hint.__metadata__[0] for name, hint in hints if hasattr(hint, "__metadata__")}
        return {name: port for name, port in declared.items() if name not in self.without}

    def layout(self, sizes: Sizes, llr: NumberFormat) -> Layout:
        slots = []
        for name, port in self.ports.items():
            number, shape = port.number or llr, sizes.of(port.axes)
            if number.element is np.uint8:
                shape = (-(-math.prod(shape) * number.bits // 8),)
            slots.append(
                (self.message._fields.index(name), np.dtype(number.element), shape, port.is_optional)
            )
        return tuple(slots)

    def bits(self, sizes: Sizes, llr: NumberFormat, formats: Mapping[str, QFormat]) -> int:
        """In the arrays that every such message has."""
        return sum(port.bits(sizes, llr, formats) for port in self.ports.values() if not port.is_optional)


def _to(receiver: str, senders: Iterable[str]) -> Iterable[Route]:
    return product(senders, [receiver])


TRAINING = LinkSpec(Training, lambda chain: [(FRONT_END, ESTIMATOR)])
TONES = LinkSpec(Llrs, lambda chain: [(FRONT_END, chain.stages[0])], without=("llr",))
LLRS = LinkSpec(Llrs, lambda chain: pairwise(chain.stages))
EDGES = LinkSpec(Edge, lambda chain: pairwise(decoders(chain.iterations)))
FIRST_REPORTS = LinkSpec(SoftSymbols, lambda chain: _to(ESTIMATOR, chain.feeding[:1]))
REPORTS = LinkSpec(SoftSymbols, lambda chain: _to(ESTIMATOR, chain.feeding[1:]), without=("received",))
ESTIMATES = LinkSpec(ChannelState, lambda chain: product([ESTIMATOR], demappers(chain.iterations)))
DECISIONS = LinkSpec(Decided, lambda chain: _to(SINK, chain.stages[-1:]))

# The rest is the emulation's own.
OPENINGS = LinkSpec(
    Opening, lambda chain: product([FRONT_END], all_actors(chain.iterations)[1:]), is_modelled=False
)
MIDAMBLES = LinkSpec(Midamble, lambda chain: [(FRONT_END, ESTIMATOR)], is_modelled=False)
SETTLEMENTS = LinkSpec(Settled, lambda chain: [(ESTIMATOR, SINK)], is_modelled=False)
CREDITS = LinkSpec(Credit, lambda chain: [(SINK, FRONT_END)], is_modelled=False)
FIRST_TAPS = LinkSpec(Tap, lambda chain: _to(SINK, chain.stages[:1]), is_modelled=False)
DEMAPPER_TAPS = LinkSpec(
    Tap, lambda chain: _to(SINK, demappers(chain.iterations)[1:]), ("received",), is_modelled=False
)
DECODER_TAPS = LinkSpec(
    Tap,
    lambda chain: _to(SINK, decoders(chain.iterations)),
    ("channel", "noise", "received"),
    is_modelled=False,
)
RECORDS = LinkSpec(
    Record, lambda chain: _to(SINK, (FRONT_END, *turbo_actors(chain.iterations))), is_modelled=False
)
EXCHANGES = LinkSpec(Exchange, lambda chain: _to(SINK, turbo_actors(chain.iterations)), is_modelled=False)

STREAMS = (
    TRAINING,
    TONES,
    LLRS,
    EDGES,
    FIRST_REPORTS,
    REPORTS,
    ESTIMATES,
    FIRST_TAPS,
    DEMAPPER_TAPS,
    DECODER_TAPS,
)
LINKS = *STREAMS, DECISIONS, OPENINGS, MIDAMBLES, SETTLEMENTS, CREDITS, RECORDS, EXCHANGES


@cache
def destinations(actor: str, iterations: int) -> tuple[str, ...]:
    """Whom an actor may have to send anything, in the order of the chain."""
    chain = Chain(iterations, stage_names(iterations))
    receivers = {receiver for link in LINKS for sender, receiver in link.routes(chain) if sender == actor}
    return tuple(each for each in all_actors(iterations) if each in receivers)


def modelled_links(chain: Chain) -> dict[Route, LinkSpec]:
    """In the order of the chain, which ends at the sink."""
    place = all_actors(chain.iterations).index
    links = {route: link for link in LINKS if link.is_modelled for route in link.routes(chain)}
    routes = sorted(links, key=lambda route: (route[1] == SINK, *map(place, route)))
    return {route: links[route] for route in routes}


def check(message: Notice, layout: Layout) -> None:
    """That its arrays are as they should be."""
    for place, element, shape, is_optional in layout:
        array: Any = message[place]
        if is_optional if array is None else array.shape == shape and array.dtype == element:
            continue
        found = "nothing" if array is None else f"{array.dtype} {array.shape}"
        raise MessageError(f"expected {element} {shape}, found {found}")
