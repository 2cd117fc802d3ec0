"""All that an HE frame's signal fields and its trigger say, and the `Ppdu` that follows from that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from streamrx.stages.arrays import Bits
from streamrx.stages.codes.padding import QUARTERS, filled_quarters
from streamrx.stages.phy.he import sig_b
from streamrx.stages.phy.he.format import ER, MU, SU, Allotment, Shape, he_format, parts_of
from streamrx.stages.phy.he.sig_a import BITS, LONGEST_EXTENSION, STEP, Extent, SigA, l_sig_length
from streamrx.stages.phy.he.sig_b import Common, Station
from streamrx.stages.phy.he.units import WHOLE, Unit
from streamrx.stages.phy.mimo import SUPPORTED_STREAMS
from streamrx.stages.phy.ofdm import SIG_ENDS, subchannels
from streamrx.stages.phy.ppdu import Phy, Ppdu, User, filling
from streamrx.stages.phy.repeated import block_of
from streamrx.stages.reasons import Cause, Reason

NAME_IN_FULL = "HE (802.11ax)"
_NARROW_UNIT = Unit(106, 2)
_MOST_MCS_AT_EXTENDED_RANGE = 2


@dataclass(frozen=True)
class Signals:
    l_sig_length: int
    sig: SigA
    common: Common = Common()  # noqa: RUF009

    def bits(self) -> Bits:
        """SIG-A's."""
        return block_of(self.sig.word, BITS)


def not_allowed(what: object) -> Reason:
    return Reason(Cause.NOT_ALLOWED, f"{NAME_IN_FULL}: {what}")


def lone_station(sig: SigA, shape: Shape, is_sounding: bool = False) -> Station:
    """That of a frame for one user."""
    streams, is_odd = divmod(sig.streams_count + 1, 1 + shape.stbc)
    if is_odd:
        raise ValueError("STBC and an odd number of space-time streams")
    unit = _NARROW_UNIT if sig.kind == ER and sig.width else Unit(WHOLE[subchannels(sig.bandwidth_mhz)], 1)
    own = Allotment(sig.mcs, streams, sig.ldpc, sig.dcm and not sig.has_unlisted_training, unit)
    if sig.kind == ER and (
        sig.width > 1 or streams > 1 or sig.mcs > _MOST_MCS_AT_EXTENDED_RANGE * (not sig.width)
    ):
        raise ValueError("extended range has one stream, on 242 tones at MCS 0 to 2, or on 106 at MCS 0")
    return Station(
        own._replace(mcs=0, ldpc=1, dcm=0) if is_sounding else own, beamformed=bool(sig.beamformed)
    )


def described(phy: Phy, signals: Signals, shape: Shape, stations: Sequence[Station], extent: Extent) -> Ppdu:
    """Raises `ValueError` if its users do not fit that shape."""
    users = tuple(_user_of(each, shape, extent.quarters, signals.sig.extra) for each in stations)
    count = subchannels(shape.bandwidth_mhz)
    ppdu = Ppdu(phy, signals, shape.bandwidth_mhz, users, count * shape.guard, True, count * extent.extension)
    if not users:
        raise ValueError("a SIG-B that names no user")
    return ppdu


def _user_of(station: Station, shape: Shape, quarters: int, extra: int) -> User:
    own, smoothing = station.own, not station.beamformed
    if not quarters:
        return User(he_format(own, shape), 0, smoothing)
    # It has streams on the air all the same, which other users of its unit must be parted from.
    stand_in = he_format(own._replace(mcs=0, ldpc=1, dcm=0), shape)
    try:
        if station.fault:
            raise ValueError(station.fault)
        user = replace(
            filling(partial(he_format, own, shape), quarters, extra), smoothing=smoothing, station=station.id
        )
    except ValueError as error:
        return User(stand_in, 0, smoothing, station=station.id, reason=not_allowed(error))
    if own.streams > SUPPORTED_STREAMS:
        text = f"{NAME_IN_FULL}: {own.streams} spatial streams, where 1 to {SUPPORTED_STREAMS} are supported"
        return replace(user, reason=Reason(Cause.NOT_DECODED, text))
    return user


def composed(
    phy: Phy,
    sig: SigA,
    shape: Shape,
    stations: Sequence[Station],
    lengths: Sequence[int],
    padding: int = 0,
    common: Common | None = None,
) -> Ppdu:
    """A PPDU to send, for A-MPDUs of these `lengths`; of 0 in a sounding frame.

    `sig` has the kind and the width, and all that is free to choose. `padding` is the extension that a
    station needs after a full symbol, in samples of one subchannel. Without `common` a SIG-B is compressed.
    """
    own = stations[0].own
    if sig.kind in (SU, ER):
        sig = replace(sig, mcs=own.mcs, dcm=own.dcm, ldpc=own.ldpc, beamformed=int(stations[0].beamformed))
    elif sig.kind == MU:
        count = sig_b.count_for(sig, common) if common else len(stations) - 1
        sig = replace(sig, is_compressed=int(not common), sig_b_count=count)
        shape = shape._replace(sig_b_symbols=sig_b.symbols_for(sig, common or Common()))
    sig = sig.announcing(shape, own.streams << shape.stbc)
    quarters, extra = _quarters_for(shape, stations, lengths) if any(lengths) else (0, 0)
    last = quarters % QUARTERS or QUARTERS
    extension = max(padding - LONGEST_EXTENSION + last * STEP, 0) if padding else 0
    sig = replace(sig, extra=extra or (sig.kind in (SU, ER) and not own.ldpc), last_quarters=last % QUARTERS)
    extent = Extent(quarters, extension if quarters else STEP)
    ppdu = described(phy, Signals(0, sig, common or Common()), shape, stations, extent)
    if reason := next((user.reason for user in ppdu.users if user.reason), None):
        raise ValueError(reason.text)
    spare = extent.extension + -(ppdu.narrow_samples - SIG_ENDS[0]) % STEP
    sig = replace(sig, one_symbol_fewer=int(spare >= shape.symbol_samples))
    users = (replace(user, unpadded_length=length) for user, length in zip(ppdu.users, lengths, strict=True))
    signals = Signals(l_sig_length(sig.kind, ppdu.narrow_samples), sig, common or Common())
    return replace(ppdu, signal=signals, users=tuple(users))


def _quarters_for(shape: Shape, stations: Sequence[Station], lengths: Sequence[int]) -> tuple[int, int]:
    """Those that the longest user needs, with one more if any user's LDPC does; and whether it does."""
    formats = [he_format(each.own, shape) for each in stations]
    for format, length in zip(formats, lengths, strict=True):
        if length > format.max_length:
            raise ValueError(
                f"an A-MPDU of {length} bytes is too long for this unit and MCS, which hold "
                f"{format.max_length}: use fewer bytes, a higher MCS or a larger unit"
            )
    filled = max(filled_quarters(format.code, n) for format, n in zip(formats, lengths, strict=True))
    users = (filling(partial(he_format, each.own, shape), filled, None) for each in stations)
    extra = max(user.format.code.quarters(user.length) for user in users) - filled
    return filled + extra, extra


def station_of(user: User) -> Station:
    return Station(parts_of(user.format.key)[0], user.station, not user.smoothing)


def shape_of(ppdu: Ppdu) -> Shape:
    return parts_of(ppdu.users[0].format.key)[1]
