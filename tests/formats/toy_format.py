"""A made-up format, whole in this file: 128-point symbols after the 64-point preamble, and its own code.

It has what 802.11n at 20 MHz lacks: two users side by side in frequency, midambles, up to 10 bits a point, a
signal field whose length depends on the users, uneven pilots, a gap of five tones round the carrier, a
rotation, and a decoder that looks three symbols ahead.
"""

from fractions import Fraction
from functools import cache

import numpy as np

from streamrx.stages.codes.base import BlockDecoder, Code
from streamrx.stages.codes.bits import scrambling_sequence
from streamrx.stages.phy import registry
from streamrx.stages.phy.format import FrameFormat, LongTraining
from streamrx.stages.phy.legacy import bits_of, posing_preamble, sig_field
from streamrx.stages.phy.mac import crc8
from streamrx.stages.phy.ofdm import LEGACY_PLAN, PILOT_POLARITY, SIG_ENDS, TonePlan
from streamrx.stages.phy.ppdu import Phy, Ppdu, User
from streamrx.stages.phy.transmitter import training_field

ECHO = 3
MIDAMBLE_PERIOD = 10
WHOLE, LOWER, UPPER = range(3)
"""The resource units. One user has the whole, and two have a half each."""
TONES = {WHOLE: np.r_[-56:-2, 3:57], LOWER: np.r_[-56:-2], UPPER: np.r_[3:57]}
PILOT_TONES = np.array([-50, -33, -9, 12, 27, 53])
USER_AXES = 1, 1j
"""Of the two symbols that describe each user."""


class EchoCode(Code):
    """Each symbol's first half is new bits, and its second half repeats those of three symbols before."""

    look_ahead = ECHO

    def symbol_count(self, length):
        return -(-8 * length // self.data_bits) + ECHO

    def encode(self, psdu, scrambler_seed, service=0):
        new = scrambling_sequence(scrambler_seed, self.symbol_count(len(psdu)) * self.data_bits)
        new[: 8 * len(psdu)] = np.unpackbits(np.frombuffer(psdu, np.uint8))
        new = new.reshape(-1, self.data_bits)
        return np.hstack([new, np.roll(new, ECHO, axis=0)])

    def decoder(self, chosen, lengths):
        return EchoDecoder(self, lengths)

    def decide(self, llr, length):
        halves = llr.reshape(-1, 2, self.data_bits)
        return np.packbits(halves[:-ECHO, 0] + halves[ECHO:, 1] > 0).tobytes()[:length]


class EchoDecoder(BlockDecoder):
    """What the code knows of a bit is what its other copy said."""

    def __init__(self, code, lengths):
        super().__init__(code, lengths)
        self.halves = {}

    def decode(self, symbols, llr, edge):
        in_view = llr.reshape(len(llr), -1, 2, self.code.data_bits).transpose(1, 2, 0, 3)
        self.halves.update(enumerate(in_view, symbols.start))
        unseen = np.zeros_like(in_view[0])
        copies = [
            (self.halves.get(n + ECHO, unseen)[1], self.halves.get(n - ECHO, unseen)[0]) for n in symbols
        ]
        return np.hstack([half for pair in copies for half in pair]), None


def toy_format(streams, bits=2, unit=WHOLE):
    """One or two streams of so many `bits` a point."""
    return _toy_format(bits, 20, streams, unit)


@cache
def _toy_format(bits, bandwidth_mhz, streams, unit):
    pilot_tones = np.intersect1d(TONES[unit], PILOT_TONES)
    plan = TonePlan(
        fft_size=128,
        sample_rate=1e6 * bandwidth_mhz,
        guard=32,
        data_tones=np.setdiff1d(TONES[unit], pilot_tones),
        pilot_tones=pilot_tones,
        empty_bins=np.arange(58, 71),
        rotation=np.where(np.arange(128) < 64, 1j, 1).astype(np.complex64),
    )
    shape = streams, bits, len(plan.data_tones)
    sources = np.random.default_rng(0).permutation(np.prod(shape)).reshape(shape)
    sequence = np.zeros(plan.fft_size)
    sequence[TONES[unit]] = PILOT_POLARITY[: len(TONES[unit])]
    signal_end = SIG_ENDS[-1] + (1 if unit == WHOLE else 2) * len(USER_AXES) * LEGACY_PLAN.symbol_samples
    ends = signal_end + plan.symbol_samples, signal_end + 2 * plan.symbol_samples
    signs = np.array([[1, 1], [1, -1]])[:streams]
    polarities = np.resize(PILOT_POLARITY, (126, 1, len(pilot_tones)))
    return FrameFormat(
        name=TOY.name,
        key=(bits, bandwidth_mhz, streams, unit),
        mcs=bits,
        streams=streams,
        max_length=4095,
        plan=plan,
        code=EchoCode(Fraction(1, 2), sources, sources.size),
        training=LongTraining(sequence, signs, ends),
        preamble_samples=ends[-1],
        midamble_period=MIDAMBLE_PERIOD,
        pilots=(polarities * np.tile(signs.T, (63, 1))[..., None]).astype(np.float32),
        shifts=(0, -8)[:streams],
    )


def checked_bits(word):
    """A word of 24 bits and its CRC, in two symbols."""
    return bits_of(word | crc8(word, 24) << 24, 48)


def checked_word(bits):
    check, word = divmod(int.from_bytes(np.packbits(bits, bitorder="little"), "little"), 1 << 24)
    return word if check == crc8(word, 24) else None


class Toy(Phy):
    """Two symbols count the users. A further block has two more for each."""

    axes = 1j, 1
    signals_width = True

    def read(self, bits, legacy_samples):
        count, *words = map(checked_word, bits.reshape(-1, 48))
        if count not in (1, 2) or None in words:
            return None
        if not words:
            return count * USER_AXES
        units = [WHOLE] if count == 1 else [LOWER, UPPER]
        formats = [
            toy_format(word >> 16, word >> 12 & 15, unit) for word, unit in zip(words, units, strict=True)
        ]
        return self.shared([User(format, word & 4095) for format, word in zip(formats, words, strict=True)])

    def format(self, *key):
        return _toy_format(*key)

    def build(self, format, length, flags):
        return self.shared([User(format, length)])

    def shared(self, users):
        return Ppdu(self, None, 20, tuple(users), guard=32)

    def preamble(self, ppdu):
        antennas = ppdu.transmit_antennas
        words = [
            user.length | user.format.bits_per_point << 12 | user.format.streams << 16 for user in ppdu.users
        ]
        described = np.concatenate(list(map(checked_bits, words)))
        return [
            *posing_preamble(ppdu),
            sig_field(checked_bits(len(words)), self.axes, antennas),
            sig_field(described, len(words) * USER_AXES, antennas, first=len(SIG_ENDS)),
            training_field(ppdu),
        ]

    def facts(self, ppdu, user):
        format = ppdu.users[user].format
        return {"mcs": format.mcs, "streams": format.streams}

    def format_of(self, facts):
        return toy_format(
            facts["streams"], facts["mcs"], WHOLE if facts["user"] is None else LOWER + facts["user"]
        )


TOY = registry.PHYS["toy"] = Toy("toy")
