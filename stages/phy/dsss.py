"""802.11b: Barker words at 1 and 2 Mbit/s, and CCK at 5.5 and 11 (clauses 15 and 16).

A symbol is one of its rate's *words* of chips. A word's number ends in its phase, which carries the symbol's
first bits as a turn from the symbol before. Bits are held in integers, the first as the lowest.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Complexes
from streamrx.stages.limits import CHIP_RATE
from streamrx.stages.phy.legacy import RADIOTAP_RATE
from streamrx.stages.phy.ofdm import SAMPLE_RATE
from streamrx.stages.phy.ppdu import Choices, Facts, Flags, Phy, Ppdu, RadiotapField
from streamrx.stages.reasons import Cause, Reason

BARKER = np.array([1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1], np.float32)
MICROSECOND = 20
"""In samples. One Barker word lasts as long."""
MAX_LENGTH = 4095
LONG_SFD, SHORT_SFD = 0xF3A0, 0x05CF
LONG_SYNC, SHORT_SYNC, SFD_BITS, HEADER_BITS = 128, 56, 16, 48
LONG_PREAMBLE_US, SHORT_PREAMBLE_US = 192, 96
"""With the header."""
LONGEST_DSSS = MICROSECOND * (LONG_PREAMBLE_US + 8 * MAX_LENGTH)
QUARTER_TURNS = np.array([1, 1j, -1, -1j], np.complex64)
DIBITS = np.array([0b00, 0b10, 0b11, 0b01], np.uint8)
"""For each turn, in quarters (Table 16-2)."""
SCRAMBLER_BITS = 7
_LONG_SEED, _SHORT_SEED = 0b1101100, 0b0011011
_PBCC, _LENGTH_EXTENSION = 1 << 3, 1 << 7
_ERP_RATES = {0x1E: "DSSS-OFDM", 0x21: "PBCC at 33 Mb/s", 0xDC: "PBCC at 22 Mb/s"}
"""Options of 802.11g that were hardly ever built, by their SIGNAL."""
_ROLL_OFF, _PULSE_CHIPS = 0.8, 6


@dataclass(frozen=True, eq=False)
class Rate:
    mbps: float
    bits: int
    """In a symbol."""
    words: Complexes
    """(2 ** bits, chips)."""

    @cached_property
    def phases(self) -> int:
        return min(len(self.words), 4)

    def symbols(self, length: int) -> int:
        return 8 * length // self.bits

    def words_for(self, line: int, count: int, quarter: int) -> Bits:
        """The numbers of `count` symbols for these scrambled bits, after a symbol of that phase."""
        octets = np.frombuffer(line.to_bytes(-(-count * self.bits // 8), "little"), np.uint8)
        bits = np.unpackbits(octets, count=count * self.bits, bitorder="little").reshape(count, self.bits)
        values = np.packbits(bits, axis=1, bitorder="little")[:, 0]
        turns = (
            2 * values
            if self.phases == 2
            else DIBITS.argsort()[values & 3] + _added_turn(self.bits, np.arange(count))
        )
        phases = (quarter + turns.cumsum()) % 4 * self.phases // 4
        return np.asarray(values // self.phases * self.phases + phases, np.uint8)

    def line_of(self, words: Bits, quarter: int) -> int:
        """The inverse."""
        octets = np.zeros(-(-len(words) * self.bits // 8), np.uint8)
        _pack(words, self.bits, quarter, octets)
        return int.from_bytes(octets, "little")


@simd.shared
def _added_turn(bits: int, symbol: Any) -> Any:
    """CCK turns every other symbol by half."""
    return symbol % 2 * 2 * (bits > 2)


@simd.kernel
def _pack(words: simd.Bits1, bits: int, quarter: int, octets: simd.OutBits1) -> None:
    for n in range(len(words)):
        before, quarter = quarter, words[n] & 3 if bits > 1 else 2 * words[n]
        dibit = DIBITS[(quarter - before - _added_turn(bits, n)) & 3]
        octets[n * bits >> 3] |= (words[n] & 0xFC | dibit if bits > 1 else dibit & 1) << (n * bits & 7)


def _cck(angles: list[tuple[int, int, int]]) -> Complexes:
    """Equation 16-1, from the second to the fourth angle in quarters, and with each first angle."""
    chips = [(b + c + d, c + d, b + d, d + 2, b + c, c, b + 2, 0) for b, c, d in angles]
    return np.reshape(QUARTER_TURNS[(np.array(chips)[:, None] + np.arange(4)[:, None]) % 4], (-1, 8))


_PAIRS = 0, 2, 1, 3
"""Their first bit is the higher (Table 16-4)."""
RATES = (
    Rate(1, 1, np.outer(QUARTER_TURNS[::2], BARKER).astype(np.complex64)),
    Rate(2, 2, np.outer(QUARTER_TURNS, BARKER).astype(np.complex64)),
    Rate(5.5, 4, _cck([(1 + 2 * b, 0, 2 * d) for d in range(2) for b in range(2)])),
    Rate(11, 8, _cck([(b, c, d) for d in _PAIRS for c in _PAIRS for b in _PAIRS])),
)
"""`--mcs` counts them from 0."""
_BY_SIGNAL = {round(10 * rate.mbps): rate for rate in RATES}


def scrambled(bits: int, count: int, state: int) -> int:
    """y(n) = x(n) + y(n - 4) + y(n - 7), after the seven bits of `state` (16.2.4).

    Over GF(2), 1 / (1 + p) is (1 + p) (1 + p^2) (1 + p^4) and so on.
    """
    line, span = bits << SCRAMBLER_BITS | (state ^ state << 4) & 0x7F, 1
    every = (1 << count + SCRAMBLER_BITS) - 1
    while span < count + SCRAMBLER_BITS:
        line, span = (line ^ line << 4 * span ^ line << 7 * span) & every, 2 * span
    return line >> SCRAMBLER_BITS


def descrambled(line: int, count: int, state: int) -> int:
    line = line << SCRAMBLER_BITS | state
    return (line >> 7 ^ line >> 3 ^ line) & (1 << count) - 1


@simd.shared
def header_crc(fields: int) -> int:
    """Of SIGNAL, SERVICE and LENGTH, as it is sent (16.2.3.7)."""
    register = 0xFFFF
    for position in range(32):
        register = register >> 1 ^ (0x8408 if (register ^ fields >> position) & 1 else 0)
    return register ^ 0xFFFF


class Header(NamedTuple):
    """16.2.3, and the preamble that it came after."""

    signal: int
    service: int
    microseconds: int
    is_short: bool

    @classmethod
    def parse(cls, bits: int, is_short: bool) -> "Header":
        return cls(bits & 0xFF, bits >> 8 & 0xFF, bits >> 16 & 0xFFFF, is_short)

    @classmethod
    def announcing(cls, rate: Rate, length: int, is_short: bool) -> "Header":
        signal = round(10 * rate.mbps)
        plain = cls(signal, 0, -(-80 * length // signal), is_short)
        return plain._replace(service=_LENGTH_EXTENSION * (plain.length > length))

    @property
    def bits(self) -> int:
        fields = self.signal | self.service << 8 | self.microseconds << 16
        return fields | header_crc(fields) << 32

    @property
    def rate(self) -> Rate:
        return _BY_SIGNAL[self.signal]

    @property
    def length(self) -> int:
        """In bytes. At 11 Mbit/s a microsecond holds more than one."""
        is_extended = self.rate is RATES[-1] and bool(self.service & _LENGTH_EXTENSION)
        return max(self.microseconds * self.signal // 80 - is_extended, 0)

    @property
    def preamble_us(self) -> int:
        return SHORT_PREAMBLE_US if self.is_short else LONG_PREAMBLE_US


class DsssPpdu(Ppdu):
    """It has no `users`, since those have tones."""

    signal: Header

    @cached_property
    def samples(self) -> int:
        return self.announced

    @cached_property
    def preamble_samples(self) -> int:
        return MICROSECOND * self.signal.preamble_us

    @cached_property
    def transmit_antennas(self) -> int:
        return 1

    @property
    def sample_rate(self) -> float:
        return SAMPLE_RATE


class _Dsss(Phy):
    is_ofdm = signals_streams = False
    signals_width = True

    def __init__(self, is_short: bool) -> None:
        super().__init__("dsss")
        self._is_short = is_short

    def senders(self, ppdu: Ppdu) -> list[tuple[int, ...]]:
        return [(0,)]

    def chosen_ppdu(self, choices: Choices, length: int, flags: Flags) -> Ppdu:
        lowest = int(self._is_short)
        if choices.mcs not in range(lowest, len(RATES)):
            listed = ", ".join(f"{n} ({rate.mbps} Mb/s)" for n, rate in enumerate(RATES) if n >= lowest)
            raise ValueError(
                f"802.11b{' with a short preamble' * lowest} has MCS {listed}, not {choices.mcs}"
            )
        lacking = {
            "bandwidth but 20 MHz": choices.bandwidth_mhz != 20,
            "second stream": (choices.streams or 1) > 1 or choices.stbc or choices.extension_streams,
            "LDPC": choices.ldpc,
            "guard interval": flags.short_gi or choices.guard_us,
            "aggregation": flags.aggregation,
            "sounding frames": not length,
        }
        if what := next(filter(lacking.get, lacking), None):
            raise ValueError(f"802.11b has no {what}")
        if length > MAX_LENGTH:
            raise ValueError(f"a PSDU has 1 to {MAX_LENGTH} bytes, not {length}")
        ppdu = announced_by(Header.announcing(RATES[choices.mcs], length, self._is_short))
        assert ppdu
        return ppdu

    def facts(self, ppdu: Ppdu, user: int) -> Facts:
        header = ppdu.signal
        assert isinstance(header, Header)
        known = {"preamble": "short" if header.is_short else "long", "streams": 1}
        if header.signal not in _BY_SIGNAL:
            return known
        return known | {"rate_mbps": header.rate.mbps, "length": header.length}

    def preamble_us(self, facts: Facts) -> int:
        return SHORT_PREAMBLE_US if facts["preamble"] == "short" else LONG_PREAMBLE_US

    def label(self, facts: Facts) -> str:
        return f"DSSS {facts['rate_mbps']} Mb/s" if facts["rate_mbps"] else "DSSS"

    def radiotap(self, facts: Facts) -> list[RadiotapField]:
        return [RADIOTAP_RATE.of(round(2 * facts["rate_mbps"]))] if facts["rate_mbps"] else []


DSSS, DSSS_SHORT = _Dsss(is_short=False), _Dsss(is_short=True)
"""They differ only in the preamble that they send."""


@lru_cache(maxsize=4096)
def announced_by(header: Header) -> DsssPpdu | None:
    """None for a rate that no standard has."""
    reason = None
    if header.signal in _ERP_RATES:
        reason = Reason(Cause.NOT_DECODED, f"802.11g's {_ERP_RATES[header.signal]}")
    elif header.signal not in _BY_SIGNAL:
        return None
    elif header.rate.bits > 2 and header.service & _PBCC:
        reason = Reason(Cause.NOT_DECODED, "802.11b's PBCC")
    elif not 1 <= header.length <= MAX_LENGTH:
        reason = Reason(Cause.NOT_ALLOWED, f"a length outside 802.11b's 1 to {MAX_LENGTH} bytes")
    announced = MICROSECOND * (header.preamble_us + header.microseconds)
    return DsssPpdu(DSSS, header, 20, reason=reason, announced=announced)


def chips_of(psdu: bytes, header: Header) -> Complexes:
    """A whole frame, of any length that is a whole number of symbols."""
    if header.is_short:
        state, fields = _SHORT_SEED, [(SHORT_SFD << SHORT_SYNC, SHORT_SYNC + SFD_BITS, RATES[0])]
    else:
        state = _LONG_SEED
        fields = [(LONG_SFD << LONG_SYNC | (1 << LONG_SYNC) - 1, LONG_SYNC + SFD_BITS, RATES[0])]
    fields.append((header.bits, HEADER_BITS, RATES[header.is_short]))
    fields.append((int.from_bytes(psdu, "little"), 8 * len(psdu), header.rate))
    quarter, chips = 0, []
    for bits, count, rate in fields:
        line = scrambled(bits, count, state)
        words = rate.words_for(line, count // rate.bits, quarter)
        state, quarter = line >> count - SCRAMBLER_BITS, int(words[-1]) % rate.phases * 4 // rate.phases
        chips.append(rate.words[words].ravel())
    return np.concatenate(chips)


def transmit_dsss(psdu: bytes, ppdu: DsssPpdu) -> Complexes:
    """(1, samples) at 20 MS/s, of unit mean power.

    Each chip is a raised cosine, which keeps the eye open and all the power within 9.9 MHz of the carrier.
    """
    chips = np.pad(chips_of(psdu, ppdu.signal), (_PULSE_CHIPS, 2 * len(BARKER) + _PULSE_CHIPS))
    near = np.arange(-_PULSE_CHIPS, len(BARKER) + _PULSE_CHIPS)
    times = np.arange(MICROSECOND) * CHIP_RATE / SAMPLE_RATE - near[:, None] - 0.5
    pulses = (
        np.sinc(times) * (np.sinc(_ROLL_OFF * times + 0.5) + np.sinc(_ROLL_OFF * times - 0.5)) * np.pi / 4
    )
    by_microsecond = np.lib.stride_tricks.sliding_window_view(chips, len(near))[:: len(BARKER)]
    samples = by_microsecond @ (pulses / np.sqrt(1 - _ROLL_OFF / 4)).astype(np.complex64)
    return np.asarray(samples.reshape(1, -1)[:, : ppdu.samples], np.complex64)
