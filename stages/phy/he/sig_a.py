"""HE-SIG-A (27.3.11.7), and the shape and the length of frame that it and L-SIG announce."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from streamrx.stages import simd
from streamrx.stages.codes.padding import QUARTERS
from streamrx.stages.phy.he.format import ER, GUARDS, LTF_COUNTS, MIDAMBLE_PERIODS, MU, SU, TB, Shape
from streamrx.stages.phy.ofdm import LEGACY_PLAN, SIG_ENDS

BITS = 42
"""Before its CRC."""
NO_TXOP = 127
STEP = LEGACY_PLAN.symbol_samples
"""4 us: L-SIG's duration and the packet extension come in these."""
LONGEST_EXTENSION = 4 * STEP

# For each kind, the first bit and the width of each of `SigA`'s fields. All other bits are ones.
_FOR_ONE = {
    "beam_change": (1, 1),
    "uplink": (2, 1),
    "mcs": (3, 4),
    "dcm": (7, 1),
    "colour": (8, 6),
    "spatial_reuse": (15, 4),
    "width": (19, 2),
    "ltf_and_guard": (21, 2),
    "streams_code": (23, 3),
    "txop": (26, 7),
    "ldpc": (33, 1),
    "extra": (34, 1),
    "stbc": (35, 1),
    "beamformed": (36, 1),
    "last_quarters": (37, 2),
    "one_symbol_fewer": (39, 1),
    "doppler": (41, 1),
}
_FOR_SEVERAL = {
    "uplink": (0, 1),
    "mcs": (1, 3),
    "dcm": (4, 1),
    "colour": (5, 6),
    "spatial_reuse": (11, 4),
    "width": (15, 3),
    "sig_b_count": (18, 4),
    "is_compressed": (22, 1),
    "ltf_and_guard": (23, 2),
    "doppler": (25, 1),
    "txop": (26, 7),
    "streams_code": (34, 3),
    "extra": (37, 1),
    "stbc": (38, 1),
    "last_quarters": (39, 2),
    "one_symbol_fewer": (41, 1),
}
_WHEN_TRIGGERED = {"colour": (1, 6), "spatial_reuse": (7, 16), "width": (24, 2), "txop": (26, 7)}
PLACES = {SU: _FOR_ONE, ER: _FOR_ONE, MU: _FOR_SEVERAL, TB: _WHEN_TRIGGERED}

_SHORT, _MEDIUM, _LONG = GUARDS
_TRAINING_FOR_ONE = [(1, _SHORT), (2, _SHORT), (2, _MEDIUM), (4, _LONG)]
_TRAININGS = {  # The size of training and the guard interval, by `ltf_and_guard`
    SU: _TRAINING_FOR_ONE,
    ER: _TRAINING_FOR_ONE,
    MU: [(4, _SHORT), *_TRAINING_FOR_ONE[1:]],
    TB: [(1, _MEDIUM), (2, _MEDIUM), (4, _LONG)],
}
_UNLISTED = 4, _SHORT
"""For one user it has no code of its own. It takes the last, with DCM and STBC, which exclude each other."""


@dataclass(frozen=True)
class SigA:
    """Each field is as it is sent. A TB frame has only four, and takes the others from its trigger."""

    kind: int
    beam_change: int = 1
    uplink: int = 0
    mcs: int = 0
    """For several users, this and `dcm` are SIG-B's."""
    dcm: int = 0
    colour: int = 0
    spatial_reuse: int = 0
    width: int = 0
    sig_b_count: int = 0
    """Its symbols less one, or its users if it `is_compressed`."""
    is_compressed: int = 0
    ltf_and_guard: int = 0
    streams_code: int = 0
    """Space-time streams less one; for several users, a place in `LTF_COUNTS`."""
    txop: int = NO_TXOP
    ldpc: int = 0
    extra: int = 0
    """Whether LDPC needed a further quarter of a symbol."""
    stbc: int = 0
    beamformed: int = 0
    last_quarters: int = 0
    """The standard's a, with 0 for all four."""
    one_symbol_fewer: int = 0
    """Than would fit into the time that L-SIG announces, because of the packet extension."""
    doppler: int = 0
    """Whether it has midambles. The top bit of `streams_code` then gives their period."""
    is_masked: int = 0

    @classmethod
    def parse(cls, word: int, kind: int) -> "SigA":
        return cls(kind, **fields_in(word, PLACES[kind]))

    @property
    def word(self) -> int:
        word = (1 << BITS) - 1 - (self.kind == TB)
        for name, (first, width) in PLACES[self.kind].items():
            word ^= ((1 << width) - 1 ^ getattr(self, name)) << first
        return word

    @property
    def bandwidth_mhz(self) -> int:
        """Widths from 4 on are punctured, and at extended range the field chooses the tones."""
        return 20 if self.kind == ER else 20 << (self.width if self.width < 4 else self.width // 2)

    @property
    def has_unlisted_training(self) -> bool:
        return self.kind in (SU, ER) and self.ltf_and_guard == 3 and bool(self.dcm and self.stbc)

    @property
    def streams_count(self) -> int:
        """`streams_code` without the midambles' bit."""
        return self.streams_code & (3 if self.doppler else 7)

    def shape(self, sig_b_symbols: int = 0) -> Shape:
        """Raises `ValueError` for a value that is reserved."""
        trainings, count = _TRAININGS[self.kind], self.streams_count
        if self.ltf_and_guard >= len(trainings):
            raise ValueError("a reserved size of training")
        if self.kind in (SU, ER):
            count = next(n for n, symbols in enumerate(LTF_COUNTS) if symbols > count)
        elif count >= len(LTF_COUNTS):
            raise ValueError("a reserved number of training symbols")
        ltf, guard = _UNLISTED if self.has_unlisted_training else trainings[self.ltf_and_guard]
        period = self.doppler * MIDAMBLE_PERIODS[self.streams_code >> 2]
        stbc = int(self.stbc and not self.has_unlisted_training)
        return Shape(
            self.bandwidth_mhz,
            self.kind,
            guard,
            ltf,
            LTF_COUNTS[count],
            sig_b_symbols,
            period,
            stbc,
            self.is_masked,
        )

    def announcing(self, shape: Shape, streams: int) -> "SigA":
        """The inverse of `shape`, but for the width. `streams` are a lone user's space-time streams."""
        trainings, wanted, is_for_one = _TRAININGS[self.kind], (shape.ltf, shape.guard), self.kind in (SU, ER)
        count = streams - 1 if is_for_one else LTF_COUNTS.index(shape.ltf_count)
        if shape.midamble_period and shape.ltf_count > 4:
            raise ValueError("midambles allow at most four space-time streams")
        sig = replace(
            self,
            stbc=shape.stbc,
            is_masked=shape.is_masked,
            doppler=int(shape.midamble_period > 0),
            streams_code=count | (shape.midamble_period == MIDAMBLE_PERIODS[1]) << 2,
        )
        if wanted in trainings:
            return replace(sig, ltf_and_guard=trainings.index(wanted))
        if is_for_one and wanted == _UNLISTED and not (sig.dcm or sig.stbc):
            return replace(sig, ltf_and_guard=3, dcm=1, stbc=1)
        pairs = ", ".join(f"{ltf}x with {guard / 20:g} us" for ltf, guard in trainings)
        raise ValueError(
            f"this kind of HE frame has no {shape.ltf}x training with a guard of {shape.guard / 20:g} us. "
            f"It has {pairs}" + ", and without DCM or STBC 4x with 0.8 us" * is_for_one
        )


def trainings_of(kind: int) -> list[tuple[int, int]]:
    """The sizes of training and the guard intervals that go together."""
    return _TRAININGS[kind] + [_UNLISTED] * (kind in (SU, ER))


def fields_in(word: int, places: dict[str, tuple[int, int]]) -> dict[str, int]:
    return {name: word >> first & (1 << width) - 1 for name, (first, width) in places.items()}


def txop_us(code: int) -> int | None:
    """For how long the sender keeps the air after this frame, rounded down."""
    return None if code == NO_TXOP else 512 + 128 * (code >> 1) if code & 1 else 8 * (code >> 1)


class Extent(NamedTuple):
    """Of the data field."""

    quarters: int
    """As in `padding`, with any that LDPC has added."""
    extension: int
    """The packet extension's samples, in one subchannel."""


def l_sig_length(kind: int, samples: int) -> int:
    """For a frame that lasts so many samples of one subchannel (Eq. 27-11)."""
    return 3 * -(-(samples - SIG_ENDS[0]) // STEP) - 3 - (2 if kind in (SU, TB) else 1)


def extent_of(sig: SigA, shape: Shape, announced: int) -> Extent:
    """From the samples that L-SIG has `announced` (27.3.13). Raises `ValueError` if they do not fit."""
    training, symbol = shape.ltf_count * shape.ltf_samples, shape.symbol_samples
    left = announced - shape.training_start - training
    if shape.midamble_period:
        runs = (left - (sig.one_symbol_fewer + 2) * symbol) // (shape.midamble_period * symbol + training)
        left -= max(runs, 0) * training
    symbols = left // symbol - sig.one_symbol_fewer
    if symbols < (shape.kind != SU):
        raise ValueError("L-SIG leaves no time for its data")
    if symbols % (1 + shape.stbc):
        raise ValueError("STBC and an odd number of symbols")
    return Extent(*fitting(left, symbol, shape.stbc, sig.one_symbol_fewer, sig.last_quarters))


@simd.shared
def fitting(left: int, symbol: int, stbc: int, one_symbol_fewer: int, last_quarters: int) -> tuple[int, int]:
    """The `Extent` that so many samples are `left` for, in symbols of that length."""
    symbols = left // symbol - one_symbol_fewer
    quarters = QUARTERS * (symbols >> stbc) - -last_quarters % QUARTERS if symbols > 0 else 0
    return quarters, min((left - symbols * symbol) // STEP * STEP, LONGEST_EXTENSION)
