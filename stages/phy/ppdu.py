"""A PPDU, its users, and the `Phy` that reads, builds and describes those of one format.

Positions count samples from the PPDU's start, at the rate of its own width.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Complexes, Counts, Floats
from streamrx.stages.codes.padding import OWN_RULE, capacity, filled_quarters, least_step
from streamrx.stages.phy import mac
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import Field
from streamrx.stages.reasons import Reason

TRAINING, SIGNAL, DATA = range(3)
"""The kinds of symbol. A midamble is further rows of training."""
_FEWEST_SHARED = 256
"""Data symbols in a table that PPDUs share."""

Facts = Mapping[str, Any]
"""What a PPDU's signal fields say of one user, under the names of `Frame`'s attributes."""
Axes = tuple[complex, ...]
"""For each symbol of a signal field, the axis of its BPSK: 1 or 1j."""


@dataclass(frozen=True, eq=False)
class SymbolTable:
    """A row for each OFDM symbol of a PPDU, from the training for its data field on."""

    kinds: NDArray[np.uint8]
    ends: Counts
    """One past each symbol's last sample."""
    longer: "SymbolTable | None" = None
    """One that begins with these rows. Many PPDUs share it, and all that is worked out from it."""

    @cached_property
    def data_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.kinds == DATA)

    @cached_property
    def data_ends(self) -> Counts:
        return self.ends[self.data_rows]


def symbol_table(
    format: FrameFormat, guard: int, symbols: int, midambles: tuple[int, ...] = ()
) -> SymbolTable:
    """For so many data `symbols`. The training comes again before each of those in `midambles`."""
    longer = _shared_table(format, guard, max(1 << symbols.bit_length(), _FEWEST_SHARED), midambles)
    rows = longer.data_rows.item(symbols)
    return SymbolTable(longer.kinds[:rows], longer.ends[:rows], longer)


@lru_cache(maxsize=512)
def _shared_table(format: FrameFormat, guard: int, symbols: int, midambles: tuple[int, ...]) -> SymbolTable:
    training, signals = format.training.ends, format.signal_ends
    kinds = np.insert(np.full(symbols, DATA), np.repeat(np.array(midambles, int), len(training)), TRAINING)
    periods = np.where(
        kinds == DATA,
        format.plan.fft_size + guard,
        format.plan.fft_size // format.training.step + format.plan.guard,
    )
    return SymbolTable(
        np.concatenate([[TRAINING] * len(training) + [SIGNAL] * len(signals), kinds]).astype(np.uint8),
        np.concatenate([training + signals, format.preamble_samples + periods.cumsum()]).astype(np.int64),
    )


@dataclass(frozen=True)
class User:
    """One PSDU in a PPDU. It takes one lane of the pipeline, and gives one line of output."""

    format: FrameFormat
    """Its tones, streams, modulation and code."""
    length: int
    """PSDU bytes; 0 in a sounding frame, which has no data field."""
    smoothing: bool = True
    """Whether its channel estimate may be smoothed across tones. In VHT, that it is not beamformed."""
    unpadded_length: int | None = field(default=None, compare=False)
    """VHT's APEP_LENGTH, if less than `length`. Only the transmitter needs it."""
    station: int | None = None
    """Its number within its network, where the signal fields or a trigger give one."""
    reason: Reason | None = field(default=None, compare=False)
    """Why it is not decoded, though other users of its PPDU may be. Without a `length`, its format has only
    the right tones and streams."""

    def __post_init__(self) -> None:
        if not 0 <= self.length <= self.format.max_length:
            raise ValueError(f"a PSDU has 1 to {self.format.max_length} bytes, not {self.length}")

    @cached_property
    def symbols(self) -> int:
        """N_SYM."""
        return self.format.symbol_count(self.length)


def filling(format_with: Callable[[int, int], FrameFormat], quarters: int, extra: int | None) -> User:
    """The user whose PSDU fills so many quarters, as in `padding`. Raises `ValueError` if no byte fits.

    `format_with` takes a `Padding`'s surplus and extra. `extra` says whether LDPC has added the last of the
    quarters. With None it has added none yet, and follows its own rule.
    """
    code = format_with(0, OWN_RULE).code
    is_added = bool(extra) and code.name == "ldpc"
    if (length := capacity(code, filled := quarters - is_added * least_step(code))) < 1:
        raise ValueError("L-SIG leaves no time for its data")
    format = format_with(surplus := filled - filled_quarters(code, length), OWN_RULE)
    if extra is not None and format.code.quarters(length) != quarters:
        format = format_with(surplus, is_added)
    return User(format, length)


class Heard(NamedTuple):
    """The symbols after a repeated L-SIG, with the antennas combined and the common phase taken out."""

    matched: Complexes
    """conj(H) z / noise: (symbols, subchannels, data tones)."""
    gains: Floats
    """|H|^2 / noise: (subchannels, data tones)."""


class Awaited(Enum):
    """What must yet be known, before a PPDU's users are."""

    SIGNALS = auto()
    """Further symbols before the training, from all its subchannels: see `Phy.read_on`."""
    TRIGGER = auto()
    """The frame before it: see `Phy.called_by`."""
    OWN_SIGNALS = auto()
    """A symbol on each user's own streams. Until `Phy.read_own` it counts as the first of their data."""


@dataclass(frozen=True)
class Ppdu:
    """One frame on the air, as its signal fields announce it. The transmitter and the receiver share it."""

    phy: "Phy"
    signal: Hashable
    """Its signal fields, in whatever record its `phy` keeps them."""
    bandwidth_mhz: int
    users: tuple[User, ...] = ()
    """They have one FFT and as many symbols. There may be none if it has a `reason`, or `awaits`."""
    guard: int = 0
    """The data symbols' guard interval, in samples."""
    aggregation: bool = False
    """Whether each PSDU is an A-MPDU."""
    extension: int = 0
    """Samples after the data, which only give a receiver time."""
    awaits: Awaited | None = field(default=None, compare=False)
    reason: Reason | None = field(default=None, compare=False)
    """Why it is not decoded."""
    announced: int = field(default=0, compare=False)
    """With a `reason` or without users, how long it is taken to last, in samples of one subchannel."""

    def __post_init__(self) -> None:
        if len({(user.symbols, user.format.plan.fft_size) for user in self.users if not user.reason}) > 1:
            raise ValueError("the users of a PPDU must have one FFT, and equal numbers of symbols")

    def refused(self, reason: Reason, announced: int) -> "Ppdu":
        return replace(self, awaits=None, reason=reason, announced=announced)

    @cached_property
    def table(self) -> SymbolTable:
        return self.phy.table_of(self)

    @cached_property
    def symbols(self) -> int:
        """N_SYM."""
        return max(user.symbols for user in self.users)

    @cached_property
    def sharers(self) -> list[tuple[int, ...]]:
        """The users' places, in groups that have the same tones: several under MU-MIMO, by their streams."""
        groups: dict[int, list[int]] = {}
        for place, user in enumerate(self.users):
            groups.setdefault(user.format.data_tones.item(0), []).append(place)
        return [tuple(groups[tone]) for tone in sorted(groups)]

    @property
    def used_tones(self) -> int:
        """Of all its users, with the pilots."""
        return sum(self.users[group[0]].format.plan.used_tones for group in self.sharers)

    @property
    def streams_on_a_tone(self) -> int:
        """The most spatial streams that share one. 802.11b counts as one stream."""
        shared = (sum(self.users[place].format.streams for place in group) for group in self.sharers)
        return max(shared, default=1)

    def streams_of(self, places: Sequence[int]) -> int:
        """The space-time streams of these users together."""
        return sum(self.users[place].format.space_time_streams for place in places)

    def of_users(self, places: Sequence[int]) -> "Ppdu":
        """Without the others."""
        return replace(self, users=tuple(self.users[place] for place in places))

    @property
    def tone_spacing_hz(self) -> float:
        return self.users[0].format.plan.spacing_hz

    @property
    def sample_rate(self) -> float:
        return self.tone_spacing_hz * self.users[0].format.plan.fft_size

    @cached_property
    def subchannels(self) -> int:
        return max(self.bandwidth_mhz // 20, 1)

    @cached_property
    def preamble_samples(self) -> int:
        """Those before the first data symbol."""
        return self.users[0].format.preamble_samples

    @cached_property
    def samples(self) -> int:
        """The whole frame's length."""
        return max(self.table.ends.item(-1), self.preamble_samples) + self.extension

    @cached_property
    def narrow_samples(self) -> int:
        """The same in samples of one subchannel. It is known also where there is a `reason`."""
        return self.announced if self.reason or not self.users else self.samples // self.subchannels

    @cached_property
    def airtime_us(self) -> float:
        """How long it lasts, as announced."""
        return self.narrow_samples / min(self.bandwidth_mhz, 20)

    @cached_property
    def streams(self) -> int:
        """The most spatial streams that any user's data have, and so the antennas that it takes."""
        return max((user.format.streams for user in self.users if user.length and not user.reason), default=0)

    @cached_property
    def transmit_antennas(self) -> int:
        """Of all its senders together."""
        if len(senders := self.phy.senders(self)) > 1:
            return sum(map(self.streams_of, senders))
        return max(map(self.streams_of, self.sharers)) + self.users[0].format.extension_streams

    @property
    def overrun(self) -> str | None:
        """In words, how it is longer than its format allows."""
        format = self.users[0].format
        if self.samples <= (allowed := format.longest * format.subchannels):
            return None
        lasting, most = format.microseconds(self.samples), format.microseconds(allowed)
        return f"a length of {lasting} us, where the format allows {most} us"

    def at_bandwidth(self, bandwidth_mhz: int) -> "Ppdu":
        """The same with a slower clock, or a legacy one duplicated."""
        users = tuple(
            replace(user, format=self.phy.format(user.format.key[0], bandwidth_mhz, *user.format.key[2:]))
            for user in self.users
        )
        guard = self.guard * users[0].format.subchannels // self.subchannels
        return replace(self, bandwidth_mhz=bandwidth_mhz, users=users, guard=guard)

    def facts(self, user: int = 0) -> Facts:
        """Those that were not read are left out, but for `mcs` and `rate_mbps`, which are then None."""
        return self._facts[user]

    @cached_property
    def _facts(self) -> list[Facts]:
        shared = {
            "format": self.phy.name,
            "mcs": None,
            "rate_mbps": None,
            "gi": "long",
            "aggregation": self.aggregation,
            "bandwidth_mhz": self.bandwidth_mhz,
        }
        lengths = [user.length for user in self.users] or [0]
        return [{**shared, "length": length, **self.phy.facts(self, n)} for n, length in enumerate(lengths)]

    def read_psdu(self, psdu: bytes) -> tuple[bytes, tuple[mac.Mpdu, ...], bool]:
        """As `mac.read_psdu`."""
        return mac.read_psdu(psdu, self.aggregation, self.phy.has_vht_framing)


class Choices(NamedTuple):
    """What the options of `generate` and `simulate` say of a format."""

    mcs: int
    bandwidth_mhz: int
    streams: int | None
    ldpc: bool | None
    """None for the convolutional code where the format allows it."""
    stbc: int
    extension_streams: int
    users: tuple[tuple[int, int], ...] = ()
    """Each resource unit's size, and how many share it. In VHT, a number of streams, and how many have it."""
    guard_us: float | None = None
    """This and the rest are HE's."""
    ltf: int | None = None
    dcm: bool = False
    midamble: int = 0
    padding_us: int = 0
    colour: int = 0


class Flags(NamedTuple):
    """What a sender chooses frame by frame."""

    short_gi: bool = False
    aggregation: bool = False
    smoothing: bool = True


class SignalLayout(NamedTuple):
    """A format's signal field, for a receiver that works by tables. The field is an integer, bit 0 first.

    `check` makes the `check_bits` that follow the `checked_bits`, and is linear but for a constant. The other
    members are masks.
    """

    check: Callable[[int], int]
    checked_bits: int
    check_bits: int
    mode: int
    """All that chooses the `FrameFormat` and the guard interval."""
    length: int = 0
    """The PSDU's. Without it, the PSDU fills the time that L-SIG announces, but for the next two."""
    one_symbol_fewer: int = 0
    """It counts with the short guard interval."""
    added_symbol: int = 0
    """It counts with LDPC."""
    aggregation: int = 0
    one_user: int = 0
    """In a frame for one user, these bits are all alike."""

    def sealed(self, word: int) -> int:
        """The checked bits with their check."""
        return word | self.check(word) << self.checked_bits


class Phy:
    """All that is peculiar to one format. This base serves one that is named, but neither sent nor decoded.

    A method raises `ValueError` for what the standard does not have, or we do not.
    """

    axes: Axes = ()
    """Of the two symbols after L-SIG, by which a format that poses as 6 Mbit/s legacy is known."""
    layout: SignalLayout | None = None
    """Of the field on those axes. With it and `plain_formats`, the block pass reads this format."""
    has_vht_framing = False
    """Whether every PSDU is an A-MPDU, with VHT's delimiters and its padding to the last symbol."""
    has_checked_service = False
    """Whether SERVICE ends in a CRC, and not in zeros."""
    has_checked_header = True
    """Whether its signal fields have a CRC or are repeated, so that chance hardly ever passes for them."""
    signals_streams = True
    """Whether the number of streams is a field of its own, and does not follow from the MCS."""
    signals_width = False
    """Whether its signal fields say how wide it is. Otherwise the subchannels that hold it must."""
    may_be_duplicate = False
    """Whether each subchannel may carry the same data, with nothing to mark that."""
    is_ofdm = True
    """If not, it has no `FrameFormat`, and its PPDUs have no users."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return f"<Phy {self.name}>"

    # Receiving

    def read(self, bits: Bits, legacy_samples: int) -> Ppdu | Axes | None:
        """The PPDU, or None for fields that are not valid. The answer may depend on nothing else.

        `bits` are those of the symbols after L-SIG, 24 to a symbol, and L-SIG announces `legacy_samples`.
        It gets two symbols at first. To have a further block, which is coded by itself, it returns that
        block's axes, and is asked again with all the bits so far.
        """
        return None

    def read_repeated(self, legacy: Ppdu, heard: Heard) -> Ppdu | int:
        """In place of `read`, where L-SIG came twice. Or else how many symbols must have been `heard`."""
        raise self._not_sent()

    def read_on(self, ppdu: Ppdu, heard: Heard) -> Ppdu | int:
        """The same for a PPDU that awaits `SIGNALS`."""
        raise self._not_sent()

    def called_by(self, ppdu: Ppdu, mpdus: Sequence[bytes], strengths: Sequence[float]) -> Ppdu:
        """For one that awaits its `TRIGGER`: from the sound MPDUs just before, and each subchannel's SNR."""
        raise self._not_sent()

    def read_own(self, ppdu: Ppdu, llrs: Sequence[Floats]) -> Ppdu:
        """For one that awaits `OWN_SIGNALS`: from each user's matched filters (streams, tones) there."""
        raise self._not_sent()

    def senders(self, ppdu: Ppdu) -> list[tuple[int, ...]]:
        """The users' places, in groups that come from one oscillator."""
        return [tuple(range(len(ppdu.users)))]

    def is_for_several(self, ppdu: Ppdu) -> bool:
        """Whether it is of a kind that lists its users, and may leave parts of its channel empty."""
        return len(ppdu.users) > 1

    def is_answer(self, ppdu: Ppdu) -> bool:
        """Whether a trigger has called for it. Any of its users may have kept silent."""
        return False

    def legacy_boost(self, ppdu: Ppdu) -> float:
        """The amplitude of its legacy training, over that of its signal fields."""
        return 1.0

    def format(self, *key: int) -> FrameFormat:
        """From a `FrameFormat.key`, which begins with the MCS or the rate, and the bandwidth."""
        raise self._not_sent()

    def plain_formats(self, streams: int) -> list[FrameFormat]:
        """Those at 20 MHz with so many streams, no further space-time or extension streams, and L-SIG."""
        return []

    def table_of(self, ppdu: Ppdu) -> SymbolTable:
        format = ppdu.users[0].format
        return symbol_table(format, ppdu.guard, ppdu.symbols, format.midambles_in(ppdu.symbols))

    # Sending

    def chosen_format(self, choices: Choices) -> FrameFormat:
        raise self._not_sent()

    def chosen_ppdu(self, choices: Choices, length: int, flags: Flags) -> Ppdu:
        """As `build`, with that `length` for every user."""
        return self.build(self.chosen_format(choices), length, flags)

    def build(self, format: FrameFormat, length: int, flags: Flags) -> Ppdu:
        """A PPDU for one user's `length` bytes, before any padding. A length of 0 makes a sounding frame."""
        raise self._not_sent()

    def preamble(self, ppdu: Ppdu) -> list[Field]:
        """Every field before the data."""
        raise self._not_sent()

    def service(self, user: User) -> int:
        """The 16 bits before the PSDU."""
        return 0

    def trigger_for(self, ppdu: Ppdu, sender: bytes) -> bytes:
        """The MPDU from that address which calls for a PPDU that `is_answer`."""
        raise self._not_sent()

    # Describing

    def facts(self, ppdu: Ppdu, user: int) -> Facts:
        """What it adds to `Ppdu.facts`."""
        return {}

    def format_of(self, facts: Facts) -> FrameFormat:
        """That of a user who was decoded."""
        return self.format(*facts["particulars"].format_key)

    def preamble_us(self, facts: Facts) -> int:
        """How long after its start the data begin, for a user who was decoded."""
        format = self.format_of(facts)
        return format.microseconds(format.preamble_samples)

    def label(self, facts: Facts) -> str:
        """Such as `VHT80 MCS 9 2SS SGI`."""
        width, mcs, streams = facts["bandwidth_mhz"], facts["mcs"], facts["streams"]
        words = {
            self.name.upper() + ("" if width == 20 else str(width)): True,
            f"MCS {mcs}": mcs is not None,
            f"{streams}SS": streams and self.signals_streams,
            "SGI": facts["gi"] == "short",
        }
        return " ".join(word for word, applies in words.items() if applies)

    def radiotap(self, facts: Facts) -> list["RadiotapField"]:
        """The fields that only this format has."""
        return list(particulars.radiotap) if (particulars := facts.get("particulars")) else []

    def _not_sent(self) -> ValueError:
        return ValueError(f"{self.name} frames are only named")


class RadiotapField(NamedTuple):
    bit: int
    """Its place in the word that says which fields are present."""
    alignment: int
    layout: str
    """For `struct`."""
    values: tuple[int, ...] = ()

    def of(self, *values: int) -> "RadiotapField":
        return self._replace(values=values)


class Particulars(NamedTuple):
    """What the outputs need to know of a user, where its other facts do not tell."""

    format_key: tuple[int, ...]
    radiotap: tuple[RadiotapField, ...]
    edges_hz: tuple[float, ...] | None = None
    """Of its own tones, from the centre of its channel."""
