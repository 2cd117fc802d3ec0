"""One way to send one user's data field: its tones, streams, modulation, code, training and pilots.

Positions count the samples of the format's own tone plan, whose rate is the channel's width.
"""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Floats
from streamrx.stages.codes.base import Code
from streamrx.stages.phy.ofdm import LONGEST_ANNOUNCED, TonePlan, Tones, subchannels
from streamrx.stages.phy.space_time import SpaceTimeCode


class LongTraining(NamedTuple):
    """The symbols from which the data field's channel is estimated."""

    sequence: NDArray[np.float64]
    """(FFT size,): what each tone sends, which is zero on one that is left out."""
    mapping: NDArray[Any]
    """(space-time streams, symbols): orthogonal rows of the standard's P."""
    ends: tuple[int, ...]
    """Where each symbol ends, in samples from the frame's start."""
    shared_tones: Tones | None = None
    """Where all streams follow P's first row, so that only the sum of their channels shows."""
    shared_signs: NDArray[np.float64] | None = None
    """That row, unless it is `mapping`'s first."""
    step: int = 1
    """It fills only every so-manyth tone, and its symbols are shorter by as much."""
    mask: NDArray[Any] | None = None
    """(space-time streams, FFT size): further signs."""

    @property
    def spectra(self) -> NDArray[Any]:
        """(symbols, space-time streams, FFT size)."""
        spectra = self.mapping.T[:, :, None] * (
            self.sequence if self.mask is None else self.sequence * self.mask
        )
        if self.shared_tones is not None:
            signs = self.mapping[0] if self.shared_signs is None else self.shared_signs
            spectra[..., self.shared_tones] = signs[:, None, None] * self.sequence[self.shared_tones]
        return np.asarray(spectra)

    @property
    def variance(self) -> float:
        """Of a least-squares estimate from it, over the noise."""
        return 1 / float(len(self.ends) * np.abs(self.sequence).max() ** 2)


@dataclass(frozen=True, kw_only=True)
class FrameFormat:
    """Users of one format can share a batch. Plug-ins are given it as their `mode`."""

    name: str
    """That of its `Phy`."""
    key: tuple[int, ...]
    """With `name`, what `registry.format_named` makes it from. This is how it crosses a link."""
    mcs: int | None = None
    rate_mbps: float | None = None
    """For legacy frames, in place of `mcs`."""
    streams: int
    """Spatial streams, N_SS. In a plug-in's `mode`, the streams that its arrays have."""
    stbc: int = 0
    """How many of them STBC spreads over two space-time streams each."""
    extension_streams: int = 0
    """Further antennas that send training of their own, and no data."""
    greenfield: bool = False
    """Whether it lacks the legacy preamble."""
    max_length: int = field(compare=False, repr=False)
    """The longest PSDU, in bytes."""
    longest: int = field(default=LONGEST_ANNOUNCED, compare=False, repr=False)
    """The longest frame, in samples of one subchannel."""
    plan: TonePlan = field(compare=False, repr=False)
    code: Code = field(compare=False, repr=False)
    training: LongTraining = field(compare=False, repr=False)
    signal_ends: tuple[int, ...] = field(default=(), compare=False, repr=False)
    """Where the signal symbols between the training and the data end. Their pilots are tracked too."""
    preamble_samples: int = field(compare=False, repr=False)
    """Samples before the first data symbol."""
    midamble_period: int = field(default=0, compare=False, repr=False)
    """The training comes again after so many data symbols; 0 for never."""
    pilots: Floats = field(compare=False, repr=False)
    """(period, space-time streams, pilots), from the first symbol after the training on, repeating. One row
    serves all streams if they send the same, as they must if the training shares those tones."""
    shifts: tuple[int, ...] = field(compare=False, repr=False)
    """Each space-time stream's cyclic shift, in samples."""

    def __hash__(self) -> int:
        return hash(self.key)  # Caches ask several times a frame.

    def __post_init__(self) -> None:
        # Kernels do not check their indices, so they rely on this.
        streams, (rows, symbols) = self.space_time_streams, self.training.mapping.shape
        pilot_rows = 1 if self.training.shared_tones is not None or self.pilots.shape[1] == 1 else streams
        sizes = {
            "the code's tones": (self.code.sources.shape[2], self.tones),
            "the code's streams": (len(self.code.sources), self.symbols_at_once * (streams - self.stbc)),
            "the pilots' shape": (self.pilots.shape[1:], (pilot_rows, len(self.plan.pilot_tones))),
            "the training's shape": ((rows, symbols), (streams, len(self.training.ends))),
            "the training's tones": (len(self.training.sequence), self.plan.fft_size),
        }
        for what, (found, due) in sizes.items():
            if found != due:
                raise ValueError(f"in the format {self.name}, {what} must be {due}, not {found}")

    @cached_property
    def space_time_streams(self) -> int:
        """N_STS: the streams that the training, the pilots and the channel have."""
        return len(self.shifts)

    @cached_property
    def transmit_antennas(self) -> int:
        return self.space_time_streams + self.extension_streams

    @cached_property
    def symbols_at_once(self) -> int:
        """How many OFDM symbols the code and the pipeline take as one: two under STBC."""
        return 2 if self.stbc else 1

    @cached_property
    def space_time_code(self) -> SpaceTimeCode | None:
        return SpaceTimeCode(self.space_time_streams - self.stbc, self.stbc) if self.stbc else None

    @cached_property
    def for_demappers(self) -> Self:
        """Under STBC they see each stream twice, once for each symbol of a pair."""
        return replace(self, streams=len(self.code.sources)) if self.stbc else self

    @cached_property
    def for_estimators(self) -> Self:
        """They see the space-time streams."""
        return replace(self, streams=self.space_time_streams) if self.stbc else self

    @cached_property
    def bandwidth_mhz(self) -> int:
        return round(self.plan.sample_rate / 1e6)

    @cached_property
    def subchannels(self) -> int:
        return subchannels(self.bandwidth_mhz)

    @cached_property
    def breadth(self) -> int:
        """About how many symbols of 20 MHz in HT have as many tones as one of its own."""
        return 1 << max(self.tones // 48, 1).bit_length() - 1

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

    def symbol_count(self, length: int) -> int:
        """N_SYM for a PSDU of `length` bytes. A sounding frame has neither."""
        return self.symbols_at_once * self.code.symbol_count(length) if length else 0

    def midambles_in(self, symbols: int) -> tuple[int, ...]:
        """The data symbols that the training comes before again. The last is never one (27.3.12.16)."""
        period = self.midamble_period
        return tuple(range(period, symbols - 1, period)) if period else ()

    def pilots_of(self, symbols: range) -> Floats:
        """Those rows of `pilots`. The data start at 0, so signal symbols are below it."""
        return self.pilots[(np.array(symbols, np.intp) + len(self.signal_ends)) % len(self.pilots)]

    def microseconds(self, samples: int) -> int:
        return round(samples / self.bandwidth_mhz)

    # Plug-ins may rely on the rest, which the tables above imply.

    @property
    def ht(self) -> bool:
        return self.name == "ht"

    @property
    def index(self) -> float:
        """The MCS, or the legacy rate in Mbit/s."""
        return self.rate_mbps or self.mcs or 0

    @property
    def code_rate(self) -> Fraction:
        return self.code.rate

    @property
    def coded_bits(self) -> int:
        """N_CBPS, or twice that under STBC."""
        return self.code.sources.size

    @property
    def data_bits(self) -> int:
        """N_DBPS, or twice that under STBC."""
        return self.code.data_bits

    @property
    def training_symbols(self) -> int:
        """The long training symbols beyond the legacy preamble's."""
        return 0 if self.mcs is None else len(self.training.ends)
