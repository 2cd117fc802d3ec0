"""A made-up format, whole in this file: 128-point symbols after the 64-point preamble, and its own code.

It has what 802.11n at 20 MHz lacks: uneven pilots, a gap of five tones round the carrier, a rotation, and a
decoder that looks three symbols ahead.
"""

from fractions import Fraction
from functools import cache

import numpy as np

from streamrx.stages.codes.base import BlockDecoder, Code
from streamrx.stages.codes.bits import scrambling_sequence
from streamrx.stages.phy import registry
from streamrx.stages.phy.legacy import posing_preamble, sig_field
from streamrx.stages.phy.mac import crc8
from streamrx.stages.phy.ofdm import PILOT_POLARITY, SIG_ENDS, TonePlan
from streamrx.stages.phy.ppdu import Field, FrameFormat, Header, LongTraining, SigFields, Signalled, SigReader

ECHO = 3
TONES = np.r_[-56:-2, 3:57]
PILOT_TONES = np.array([-50, -33, -9, 12, 27, 53])
PLAN = TonePlan(
    fft_size=128,
    sample_rate=20e6,
    guard=32,
    data_tones=np.setdiff1d(TONES, PILOT_TONES),
    pilot_tones=PILOT_TONES,
    empty_bins=np.arange(58, 71),
    rotation=np.where(np.arange(128) < 64, 1j, 1).astype(np.complex64),
)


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


@cache
def toy_format(streams):
    """QPSK on one or two streams."""
    shape = streams, 2, len(PLAN.data_tones)
    sources = np.random.default_rng(0).permutation(np.prod(shape)).reshape(shape)
    sequence = np.zeros(PLAN.fft_size)
    sequence[TONES] = PILOT_POLARITY[: len(TONES)]
    ends = SIG_ENDS[-1] + PLAN.symbol_samples, SIG_ENDS[-1] + 2 * PLAN.symbol_samples
    signs = np.array([[1, 1], [1, -1]])[:streams]
    polarities = np.resize(PILOT_POLARITY, (126, 1, len(PILOT_TONES)))
    return FrameFormat(
        name="toy",
        key=(streams,),
        mcs=streams,
        streams=streams,
        max_length=4095,
        plan=PLAN,
        code=EchoCode(Fraction(1, 2), sources, sources.size),
        training=LongTraining(sequence, signs, ends),
        preamble_samples=ends[-1],
        pilots=(polarities * np.tile(signs.T, (63, 1))[..., None]).astype(np.float32),
        shifts=(0, -8)[:streams],
        preamble=preamble,
    )


def preamble(header):
    format = header.format
    word = header.length | format.streams << 12
    bits = np.array([(word | crc8(word, 16) << 16) >> n & 1 for n in range(48)], np.uint8)
    return [
        *posing_preamble(header),
        sig_field(bits, TOY_SIG.axes, format.streams),
        Field(PLAN, format.training.spectra, format.shifts, PLAN.guard),
    ]


def read_sig(bits, legacy_samples):
    check, word = divmod(int.from_bytes(np.packbits(bits, bitorder="little"), "little"), 1 << 16)
    streams, length = divmod(word, 1 << 12)
    is_valid = check == crc8(word, 16) and streams in (1, 2) and length
    return (
        SigFields.of(Signalled("toy", length, streams), Header(toy_format(streams), length))
        if is_valid
        else None
    )


TOY_SIG = SigReader((1j, 1), read_sig)
registry.FORMATS["toy"] = toy_format
registry.SIG_READERS.append(TOY_SIG)
