"""What a frame format is. Everything that sends, finds or decodes a frame reads it from here."""

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.codes.base import Code
from streamrx.stages.dot11.ofdm import L_LTF_ENDS
from streamrx.stages.dot11.tone_plan import TonePlan, Tones
from streamrx.stages.simd.kernel import Floats


class Field(NamedTuple):
    """A run of OFDM symbols, as the transmitter sends them. Each field has its own tone plan."""

    plan: TonePlan
    spectra: NDArray[np.inexact]
    """(symbols, antennas or 1, FFT size)."""
    shifts: tuple[int, ...]
    """Each antenna's cyclic shift, in samples."""
    guard: int


class LongTraining(NamedTuple):
    """The symbols from which the data field's channel is estimated."""

    sequence: NDArray[np.float64]
    """(FFT size,): +1 or -1 on every used tone."""
    mapping: NDArray[np.int64]
    """(space-time streams, symbols): orthogonal rows of +1 and -1, the standard's P."""
    ends: tuple[int, ...]
    """Where each symbol ends, in samples from the frame's start."""

    @property
    def spectra(self) -> NDArray[np.float64]:
        """(symbols, space-time streams, FFT size)."""
        return np.asarray(self.mapping.T[:, :, None] * self.sequence)


@dataclass(frozen=True, kw_only=True)
class FrameFormat:
    """One way to send a data field. Plug-ins are given it as their `mode`."""

    name: str
    key: tuple[int, ...]
    """With `name`, what `registry.format_named` makes it from. This is how it crosses a link."""
    mcs: int | None = None
    rate_mbps: int | None = None
    """For legacy frames, in place of `mcs`."""
    max_length: int = field(compare=False, repr=False)
    """The longest PSDU, in bytes."""
    plan: TonePlan = field(compare=False, repr=False)
    code: Code = field(compare=False, repr=False)
    training: LongTraining = field(compare=False, repr=False)
    signal_ends: tuple[int, ...] = field(default=(), compare=False, repr=False)
    """Where the signal symbols between the training and the data end. Their pilots are tracked too."""
    pilots: Floats = field(compare=False, repr=False)
    """(period, space-time streams, pilots), from the first symbol after the training on, repeating."""
    shifts: tuple[int, ...] = field(compare=False, repr=False)
    """Each space-time stream's cyclic shift, in samples."""
    preamble: Callable[["Header"], list[Field]] = field(compare=False, repr=False)
    """Every field before the data."""

    def __post_init__(self) -> None:
        # Kernels do not check their indices, so they rely on this.
        streams, (rows, symbols) = self.space_time_streams, self.training.mapping.shape
        sizes = {
            "the code's tones": (self.code.sources.shape[2], self.tones),
            "the code's streams": (self.streams, streams),
            "the pilots' shape": (self.pilots.shape[1:], (streams, len(self.plan.pilot_tones))),
            "the training's shape": ((rows, symbols), (streams, len(self.training.ends))),
            "the training's tones": (len(self.training.sequence), self.plan.fft_size),
        }
        for what, (found, due) in sizes.items():
            if found != due:
                raise ValueError(f"in the format {self.name}, {what} must be {due}, not {found}")

    @cached_property
    def streams(self) -> int:
        """Spatial streams, N_SS."""
        return len(self.code.sources)

    @property
    def space_time_streams(self) -> int:
        """N_STS: the streams that the training, the pilots and the antennas have."""
        return len(self.shifts)

    @cached_property
    def bits_per_point(self) -> int:
        return int(self.code.sources.shape[1])

    @property
    def data_tones(self) -> Tones:
        """Tone numbers, negative below the carrier."""
        return self.plan.data_tones

    @cached_property
    def tones(self) -> int:
        """How many data tones there are."""
        return len(self.plan.data_tones)

    @cached_property
    def preamble_samples(self) -> int:
        """Samples before the first data symbol."""
        return (*self.training.ends, *self.signal_ends)[-1]

    def symbol_count(self, length: int) -> int:
        """N_SYM for a PSDU of `length` bytes."""
        return self.code.symbol_count(length)

    def pilots_of(self, symbols: range) -> Floats:
        """(symbols, space-time streams, pilots). The data start at 0, so signal symbols are below it."""
        return self.pilots[(np.array(symbols, np.intp) + len(self.signal_ends)) % len(self.pilots)]

    # Plug-ins may rely on the rest, which the tables above imply.

    @property
    def ht(self) -> bool:
        return self.name == "ht"

    @property
    def index(self) -> int:
        """The MCS, or the legacy rate in Mbit/s."""
        return self.rate_mbps or self.mcs or 0

    @property
    def code_rate(self) -> Fraction:
        return self.code.rate

    @property
    def coded_bits(self) -> int:
        """N_CBPS."""
        return self.code.sources.size

    @property
    def data_bits(self) -> int:
        """N_DBPS."""
        return self.code.data_bits

    @property
    def training_symbols(self) -> int:
        """The long training symbols beyond the legacy preamble's."""
        return sum(end not in L_LTF_ENDS for end in self.training.ends)


@dataclass(frozen=True)
class Header:
    """What the signal fields say of a frame that we can send and decode."""

    format: FrameFormat
    length: int
    """PSDU bytes."""
    short_gi: bool = False
    aggregation: bool = False
    smoothing: bool = True
    """Whether the sender recommends smoothing the channel estimate across tones."""

    def __post_init__(self) -> None:
        if not 1 <= self.length <= self.format.max_length:
            raise ValueError(f"a PSDU has 1 to {self.format.max_length} bytes, not {self.length}")
        if self.format.mcs is None and (self.short_gi or self.aggregation):
            raise ValueError("legacy frames have neither a short guard interval nor aggregation")

    @cached_property
    def symbols(self) -> int:
        return self.format.symbol_count(self.length)

    @property
    def guard_samples(self) -> int:
        return self.format.plan.guard // 2 if self.short_gi else self.format.plan.guard

    @property
    def samples(self) -> int:
        """The whole frame's length."""
        return self.format.preamble_samples + self.symbols * (self.format.plan.fft_size + self.guard_samples)
