"""What the actors say to each other. A cell is one tone of one lane, lane after lane.

A message about a symbol has only the lanes whose frames reach that symbol, which are the first.
`sent_ps` is the time at which modelled hardware would have sent a message, or 0 without a model.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]


class Opening(NamedTuple):
    """Front end to every actor: a batch of frames, one to a lane, is on its way."""

    batch: int
    oldest: int
    """Batches before this one are finished or abandoned."""
    format_name: str
    format_key: tuple[int, ...]
    antennas: int
    frames: tuple[int, ...]
    lengths: tuple[int, ...]
    """In bytes. No frame has more symbols than the one before it."""
    tapped: bool
    """Whether every stage also reports to the sink."""
    estimate_ticks: Array | None
    """int32 (iterations, symbols): the tick of the estimate that each demapper must use, by a trace."""
    short_gi: bool = False
    """Of the first frame. Only modelled time depends on it, and then all lanes have the same."""
    wants_csi: bool = False
    """Whether the estimator's last estimate goes to the sink."""


class Training(NamedTuple):
    """Front end to estimator: the preamble's `Estimate`."""

    batch: int
    channel: Array
    variance: Array
    noise: Array
    smoothing: tuple[bool, ...]
    sent_ps: int = 0


class Llrs(NamedTuple):
    """Each stage to the next: a symbol's received tones, and the extrinsic LLRs so far."""

    batch: int
    symbol: int
    received: Array
    llr: Array | None
    noise_scale: Array | None = None
    """As in `Observation`."""
    sent_ps: int = 0


class Edge(NamedTuple):
    """Each decoder to the next: what the code hands on for `symbol`, such as backward metrics."""

    batch: int
    symbol: int
    metrics: Array
    sent_ps: int = 0


class SoftSymbols(NamedTuple):
    """Stage to estimator. The first stage to report on a symbol adds its received tones."""

    batch: int
    stage: int
    tick: int
    mean: Array
    variance: Array
    received: Array | None
    sent_ps: int = 0


class ChannelState(NamedTuple):
    """Estimator to demappers: the `Estimate` after a tick, or after the preamble at tick -1."""

    batch: int
    tick: int
    channel: Array
    variance: Array
    noise: Array
    sent_ps: int = 0


class Settled(NamedTuple):
    """Estimator to sink: its last update is done. On request, it adds its estimate for the last symbol."""

    batch: int
    channel: Array | None = None
    variance: Array | None = None


class Decided(NamedTuple):
    """Last decoder to sink."""

    batch: int
    psdus: tuple[bytes, ...]
    sent_ps: int = 0


class Credit(NamedTuple):
    """Sink to front end: this batch has left the pipeline."""

    batch: int


class Tap(NamedTuple):
    """Stage to sink, on request: its LLRs, and from a demapper the channel and noise that it assumed."""

    batch: int
    stage: int
    symbol: int
    llr: Array
    channel: Array | None
    noise: Array | None
    received: Array | None
    """From the first stage."""


class Timesheet(NamedTuple):
    """Every actor to sink, under a model of hardware: when it did each piece of its work."""

    batch: int
    actor: str
    rows: Array


Message = (
    Opening
    | Training
    | Llrs
    | Edge
    | SoftSymbols
    | ChannelState
    | Settled
    | Decided
    | Credit
    | Tap
    | Timesheet
)
Post = tuple[tuple[str, ...], Message]
"""A message, after the actors that it goes to."""


class MessageError(ValueError):
    """A message does not fit its batch or its receiver."""


def expect(array: Array | None, dtype: type, shape: tuple[int, ...]) -> Array:
    """Kernels do not check their indices, so every array from outside passes through here."""
    if array is None or array.shape != shape or array.dtype != dtype:
        found = "nothing" if array is None else f"{array.dtype} {array.shape}"
        raise MessageError(f"expected {dtype.__name__} {shape}, found {found}")
    return array
