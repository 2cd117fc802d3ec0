"""Radiotap's HE and HE-MU fields."""

from streamrx.stages.phy.he import units
from streamrx.stages.phy.he.format import ER, GUARDS, LTF_COUNTS, MIDAMBLE_PERIODS, MU, SU, TB
from streamrx.stages.phy.he.sig_a import SigA
from streamrx.stages.phy.he.signals import Signals, shape_of, station_of
from streamrx.stages.phy.he.training import LTF_SIZES
from streamrx.stages.phy.ppdu import Ppdu, RadiotapField

_HE, _HE_MU = RadiotapField(23, 2, "<6H"), RadiotapField(24, 2, "<2H8B")
# What the first two words say is known: of all kinds, and by kind
_KNOWN = 0xC7E4, 0x006E
_ALSO_KNOWN = {SU: (0x0018, 0x0010), ER: (0x0018, 0x0010), MU: (0x0810, 0x4000), TB: (0x3800, 0x4000)}
_BEAMFORMING_KNOWN, _PERIOD_KNOWN, _UNIT_KNOWN = 0x0010, 0x0080, 0x4000
_CODING_KNOWN, _COLOUR_KNOWN, _BAND_KNOWN, _TXOP_KNOWN = 0x01E0, 0x0004, 0x4000, 0x0040
_FIRST_UNIT_CODE = 4
_SIG_B_KNOWN, _WIDTH_KNOWN = 0xC050, 0x0404
_ALLOCATIONS_KNOWN, _CENTRE_KNOWN = (0x0100, 0x0200), (0x1000, 0x0080)


def fields_of(ppdu: Ppdu, place: int) -> tuple[RadiotapField, ...]:
    assert isinstance(ppdu.signal, Signals)
    sig, shape, (own, station, beamformed, _) = ppdu.signal.sig, shape_of(ppdu), station_of(ppdu.users[place])
    is_alone = next(group for group in ppdu.sharers if place in group) == (place,)
    known, more = (usual | also for usual, also in zip(_KNOWN, _ALSO_KNOWN[sig.kind], strict=True))
    more |= _PERIOD_KNOWN * sig.doppler | _BEAMFORMING_KNOWN * (sig.kind == MU and is_alone)
    if ppdu.users[place].reason and not ppdu.users[place].length:
        known &= ~_CODING_KNOWN
    width = sig.width
    if sig.kind in (MU, TB) or (sig.kind == ER and sig.width):
        width = _FIRST_UNIT_CODE + units.SIZES.index(own.unit.size)
        more |= _UNIT_KNOWN | (own.unit.number - 1) % (units.count_of(own.unit.size, 4) or 1) << 8
    coding = own.mcs << 8 | own.dcm << 12 | own.ldpc << 13 | (sig.extra & own.ldpc) << 14 | shape.stbc << 15
    training = (
        GUARDS.index(shape.guard) << 4
        | LTF_SIZES.index(shape.ltf) + 1 << 6
        | LTF_COUNTS.index(shape.ltf_count) << 8
    )
    words = (
        known | sig.kind,
        more,
        sig.colour | (sig.beam_change and sig.kind in (SU, ER)) << 6 | sig.uplink << 7 | coding,
        sig.spatial_reuse | ((station or 0) << 4 if sig.kind == MU else 0),
        width
        | training
        | sig.last_quarters << 12
        | (beamformed and is_alone) << 14
        | sig.one_symbol_fewer << 15,
        own.streams << shape.stbc
        | sig.doppler << 4
        | sig.txop << 8
        | (shape.midamble_period == MIDAMBLE_PERIODS[1]) << 15,
    )
    return (_HE.of(*words), _of_sig_b(ppdu)) if sig.kind == MU else (_HE.of(*words),)


def field_without_users(sig: SigA) -> RadiotapField:
    """What SIG-A says in every kind of frame."""
    width = (sig.bandwidth_mhz // 20).bit_length() - 1
    return _HE.of(_COLOUR_KNOWN | _BAND_KNOWN | sig.kind, _TXOP_KNOWN, sig.colour, 0, width, sig.txop << 8)


def _of_sig_b(ppdu: Ppdu) -> RadiotapField:
    assert isinstance(ppdu.signal, Signals)
    sig, (allocations, centres) = ppdu.signal.sig, ppdu.signal.common
    known = _SIG_B_KNOWN | sum(_ALLOCATIONS_KNOWN[: len(allocations)]) | sum(_CENTRE_KNOWN) * bool(centres)
    lower, upper = (2 * centres or (0, 0))[:2]
    puncturing = 0 if sig.width < 4 else 1 + sig.width % 2
    width = ppdu.subchannels.bit_length() - 1
    return _HE_MU.of(
        known | sig.mcs | sig.dcm << 5 | lower << 13,
        _WIDTH_KNOWN | width | sig.is_compressed << 3 | sig.sig_b_count << 4 | puncturing << 8 | upper << 11,
        *(value for first in range(2) for value in (*allocations[first::2], 0, 0, 0, 0)[:4]),
    )
