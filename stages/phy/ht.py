"""802.11n (clause 19): MCS 0 to 32, at 20 and 40 MHz, in the mixed format and the greenfield one."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.codes.base import Code
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bit_order import in_a_row, in_order
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.phy.format import FrameFormat, LongTraining
from streamrx.stages.phy.legacy import TRAINING_GUARD, posing_preamble, sig_field
from streamrx.stages.phy.mimo import (
    SCHEMES,
    SUPPORTED_STREAMS,
    TwoSymbols,
    cyclic_shifts,
    cycling_pilots,
    ltf_mapping,
    short_training,
    streams_field,
)
from streamrx.stages.phy.ofdm import (
    L_LTF_ENDS,
    LEGACY_PILOTS,
    LEGACY_PLAN,
    LONGEST_ANNOUNCED,
    LONGEST_FRAME,
    PILOT_POLARITY,
    SIG_ENDS,
    Field,
    ht_plan,
    legacy_plan,
    long_training,
    subchannels,
)
from streamrx.stages.phy.ppdu import Choices, Facts, Flags, Phy, Ppdu, RadiotapField, User
from streamrx.stages.reasons import Cause, Reason

DUPLICATE_MCS = 32
"""BPSK at rate 1/2, the same in both halves of 40 MHz (19.3.11.11.5)."""
_SCHEMES_A_STREAM = 8
_UNEQUAL_MODULATION = {2: range(33, 39), 3: range(39, 53), 4: range(53, 77)}  # By streams
_FASTEST_ENCODER = 1080
"""The most data bits a symbol that one encoder takes."""
_PILOT_PATTERNS = {  # Tables 19-19 and 19-20: by subchannels, then by space-time streams
    1: ["+++-", "++-- +--+", "++-- +-+- -++-", "+++- ++-+ +-++ -+++"],
    2: ["+++--+", "++---- +++-++", "++---- +++-++ +-+--+", "++---- +++-++ +-+--+ -+++-+"],
}
_RADIOTAP_MCS = RadiotapField(19, 1, "BBB")
_WIDTH_KNOWN, _REST_KNOWN = 0x01, 0x7E


@dataclass(frozen=True)
class HtSig(TwoSymbols):
    """Table 19-11."""

    WIDTHS = (7, 1, 16, 1, 1, 1, 1, 2, 1, 1, 2)

    mcs: int
    wide: int = 0
    length: int = 0
    smoothing: int = 1
    not_sounding: int = 1
    reserved: int = 1
    aggregation: int = 0
    stbc: int = 0
    ldpc: int = 0
    short_gi: int = 0
    extension_streams: int = 0


def ht_format(
    mcs: int,
    bandwidth_mhz: int = 20,
    ldpc: int = False,
    stbc: int = 0,
    extension_streams: int = 0,
    greenfield: int = False,
) -> FrameFormat:
    """Raises `ValueError` for what the standard does not have."""
    if not 0 <= mcs <= DUPLICATE_MCS:
        raise ValueError(f"MCS {mcs} is not supported: choose 0 to {DUPLICATE_MCS}")
    if subchannels(bandwidth_mhz) > 2:
        raise ValueError(f"HT is at most 40 MHz wide, so {bandwidth_mhz} MHz needs VHT")
    if mcs == DUPLICATE_MCS and bandwidth_mhz != 40:
        raise ValueError(f"MCS {mcs} exists only at 40 MHz")
    streams = _streams(mcs)
    if not 0 <= stbc <= (most := min(streams, SUPPORTED_STREAMS - streams)):
        raise ValueError(f"with the streams of MCS {mcs}, STBC is at most {most}, not {stbc}")
    if not 0 <= extension_streams <= (most := SUPPORTED_STREAMS - streams - stbc):
        raise ValueError(f"there is room for {most} extension streams, not {extension_streams}")
    return _ht_format(*map(int, (mcs, bandwidth_mhz, ldpc, stbc, extension_streams, greenfield)))


@cache
def _ht_format(
    mcs: int, bandwidth_mhz: int, ldpc: int, stbc: int, extension_streams: int, greenfield: int
) -> FrameFormat:
    streams, count = _streams(mcs), subchannels(bandwidth_mhz)
    mapping, symbol = ltf_mapping(streams + stbc), LEGACY_PLAN.symbol_samples
    ltfs = mapping.shape[1]
    # In a greenfield frame, the first training symbol comes before HT-SIG, and lasts for two periods.
    first_end, before_second = (L_LTF_ENDS[1], SIG_ENDS[1]) if greenfield else (SIG_ENDS[2] + 2 * symbol,) * 2
    ends = [first_end, *(before_second + symbol * n for n in range(1, ltfs))]
    if greenfield and ltfs == 1:
        ends, mapping = [*L_LTF_ENDS], np.tile(mapping, 2)
    return FrameFormat(
        name=HT.name,
        key=(mcs, bandwidth_mhz, ldpc, stbc, extension_streams, greenfield),
        mcs=mcs,
        streams=streams,
        stbc=stbc,
        extension_streams=extension_streams,
        greenfield=bool(greenfield),
        max_length=65535,
        longest=LONGEST_FRAME if greenfield else LONGEST_ANNOUNCED,
        plan=(legacy_plan if mcs == DUPLICATE_MCS else ht_plan)(bandwidth_mhz),
        code=_code(mcs, bandwidth_mhz, bool(ldpc), symbols=2 if stbc else 1),
        training=LongTraining(long_training(bandwidth_mhz), mapping, tuple(count * end for end in ends)),
        preamble_samples=count
        * (before_second + symbol * (ltfs - 1 + ltf_mapping(extension_streams).shape[1])),
        pilots=_pilots(mcs == DUPLICATE_MCS, count, streams + stbc, first_polarity=2 if greenfield else 3),
        shifts=cyclic_shifts(streams + stbc, bandwidth_mhz),
    )


def _streams(mcs: int) -> int:
    """0 for an MCS that is reserved."""
    if mcs > DUPLICATE_MCS:
        return next((streams for streams, values in _UNEQUAL_MODULATION.items() if mcs in values), 0)
    return 1 if mcs == DUPLICATE_MCS else int(mcs) // _SCHEMES_A_STREAM + 1


def _code(mcs: int, bandwidth_mhz: int, ldpc: bool, symbols: int) -> Code:
    """For so many OFDM `symbols` at once."""
    (bits, rate), streams = SCHEMES[mcs % _SCHEMES_A_STREAM], _streams(mcs)
    plan, copies = (LEGACY_PLAN, 2) if mcs == DUPLICATE_MCS else (ht_plan(bandwidth_mhz), 1)
    shape = streams, bits, len(plan.data_tones)
    if ldpc:
        return LdpcCode(rate, np.tile(in_a_row(in_order(*shape), symbols), copies), symbols=symbols)
    encoders = -(-math.prod(shape) * rate // _FASTEST_ENCODER)
    return ConvolutionalCode(rate, shape, symbols=symbols, encoders=encoders, copies=copies)


@cache
def _pilots(is_duplicate: bool, count: int, streams: int, first_polarity: int) -> Floats:
    if is_duplicate:
        return np.tile(np.roll(LEGACY_PILOTS, -first_polarity, axis=0), (streams, count))
    patterns = _PILOT_PATTERNS[count][streams - 1].split()
    return cycling_pilots(patterns, first_polarity, len(patterns[0]) * len(PILOT_POLARITY))


class _Ht(Phy):
    axes = 1j, 1j  # 19.3.9.4.3
    layout = HtSig.layout(
        mode="mcs wide stbc ldpc short_gi extension_streams", length="length", aggregation="aggregation"
    )
    signals_streams, signals_width = False, True

    def __init__(self, is_greenfield: bool) -> None:
        super().__init__("ht")
        self._is_greenfield = is_greenfield

    def read(self, bits: Bits, legacy_samples: int) -> Ppdu | None:
        if (sig := HtSig.parse(bits)) is None:
            return None
        unread = Ppdu(self, sig, 20 << sig.wide, aggregation=bool(sig.aggregation))
        if sig.mcs > DUPLICATE_MCS:
            text = f"MCS {sig.mcs}, which " + (
                "has unequal modulation" if _streams(sig.mcs) else "is reserved"
            )
            return unread.refused(Reason(Cause.NOT_DECODED, text), legacy_samples)
        try:
            format = self.format(
                sig.mcs, unread.bandwidth_mhz, sig.ldpc, sig.stbc, sig.extension_streams, self._is_greenfield
            )
        except ValueError as error:
            reason = Reason(Cause.NOT_ALLOWED, f"an HT-SIG that is not allowed: {error}")
            return unread.refused(reason, legacy_samples)
        return self._ppdu(format, sig)

    def format(self, *key: int) -> FrameFormat:
        return ht_format(*key)

    def plain_formats(self, streams: int) -> list[FrameFormat]:
        indices = [
            mcs for mcs in range(DUPLICATE_MCS) if _streams(mcs) == streams and not self._is_greenfield
        ]
        return [ht_format(mcs, ldpc=ldpc) for mcs in indices for ldpc in (False, True)]

    def chosen_format(self, choices: Choices) -> FrameFormat:
        mcs, bandwidth_mhz, streams, ldpc, stbc, extension_streams = choices[:6]
        format = ht_format(mcs, bandwidth_mhz, bool(ldpc), stbc, extension_streams, self._is_greenfield)
        if streams not in (None, format.streams):
            raise ValueError(
                f"in HT, MCS {mcs} sets the streams to {format.streams}: "
                "leave out --streams, or add --phy vht"
            )
        return format

    def build(self, format: FrameFormat, length: int, flags: Flags) -> Ppdu:
        if flags.short_gi and format.greenfield and format.streams == 1:
            raise ValueError("greenfield frames of one stream have no short guard interval")
        sig = HtSig(
            mcs=format.key[0],
            wide=format.subchannels - 1,
            length=length,
            smoothing=flags.smoothing,
            not_sounding=bool(length and not format.extension_streams),
            aggregation=flags.aggregation,
            stbc=format.stbc,
            ldpc=isinstance(format.code, LdpcCode),
            short_gi=flags.short_gi,
            extension_streams=format.extension_streams,
        )
        return self._ppdu(format, sig)

    def preamble(self, ppdu: Ppdu) -> list[Field]:
        assert isinstance(ppdu.signal, HtSig)
        format, bits = ppdu.users[0].format, ppdu.signal.bits()
        ltfs, short = _long_training(format, format.space_time_streams), short_training(format)
        if format.greenfield:
            # All before the second training symbol is sent as the first is, so that it can be read by that.
            signs, guard = format.training.mapping[:, :1], format.subchannels * TRAINING_GUARD
            ht_sig = sig_field(bits, self.axes, 1, format.bandwidth_mhz, first=0).spectra
            fields = [
                short._replace(spectra=short.spectra * signs, guard=guard),
                ltfs._replace(spectra=ltfs.spectra[:1], guard=guard),
                ltfs._replace(spectra=ht_sig * signs),
                ltfs._replace(spectra=ltfs.spectra[1:]),
            ]
        else:
            ht_sig_field = sig_field(bits, self.axes, format.transmit_antennas, format.bandwidth_mhz)
            fields = [*posing_preamble(ppdu), ht_sig_field, short, ltfs]
        if format.extension_streams:  # 19.3.9.4.6
            extension = _long_training(format, format.extension_streams)
            fields.append(extension._replace(first_antenna=format.space_time_streams))
        return fields

    def facts(self, ppdu: Ppdu, user: int) -> Facts:
        sig = ppdu.signal
        assert isinstance(sig, HtSig)
        return {
            "mcs": sig.mcs,
            "gi": "short" if sig.short_gi else "long",
            "length": sig.length,
            "streams": _streams(sig.mcs) or None,
            "coding": "ldpc" if sig.ldpc else "bcc",
            "stbc": sig.stbc,
            "greenfield": self._is_greenfield,
            "extension_streams": sig.extension_streams,
        }

    def format_of(self, facts: Facts) -> FrameFormat:
        rest = facts["stbc"], facts["extension_streams"], facts["greenfield"]
        return ht_format(facts["mcs"], facts["bandwidth_mhz"], facts["coding"] == "ldpc", *rest)

    def radiotap(self, facts: Facts) -> list[RadiotapField]:
        """It has no code for 5 or 10 MHz, and 20 would make readers work out a false rate."""
        (high, low), width = divmod(facts["extension_streams"], 2), facts["bandwidth_mhz"]
        known = _REST_KNOWN | _WIDTH_KNOWN * (width >= 20) | high << 7
        flags = (
            (width == 40)
            | (facts["gi"] == "short") << 2
            | facts["greenfield"] << 3
            | (facts["coding"] == "ldpc") << 4
            | facts["stbc"] << 5
            | low << 7
        )
        return [_RADIOTAP_MCS.of(known, flags, facts["mcs"] or 0)]

    def _ppdu(self, format: FrameFormat, sig: HtSig) -> Ppdu:
        phy, guard = GREENFIELD if format.greenfield else HT, format.plan.guard // (1 + sig.short_gi)
        user = User(format, sig.length, bool(sig.smoothing))
        return Ppdu(phy, sig, format.bandwidth_mhz, (user,), guard, bool(sig.aggregation))


HT, GREENFIELD = _Ht(is_greenfield=False), _Ht(is_greenfield=True)
"""A greenfield frame has HT-SIG where others have L-SIG (19.3.9.5), so nothing else gives its length."""


def _long_training(format: FrameFormat, streams: int) -> Field:
    sequence = format.training.sequence
    field = streams_field(format, format.training._replace(mapping=ltf_mapping(streams)).spectra)
    return field._replace(
        shifts=cyclic_shifts(streams, format.bandwidth_mhz), tones=int(np.count_nonzero(sequence))
    )
