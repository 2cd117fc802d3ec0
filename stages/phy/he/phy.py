"""The `Phy` of HE's four kinds of frame."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.phy import repeated
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.he import choosing, preamble, radiotap, sig_b, trigger, units
from streamrx.stages.phy.he.format import (
    BOOST,
    ER,
    KINDS,
    MU,
    NAME,
    SCHEMES,
    SU,
    TB,
    Allotment,
    Shape,
    allows_bcc,
    format_with_key,
    he_format,
    parts_of,
)
from streamrx.stages.phy.he.sig_a import BITS, PLACES, STEP, SigA, extent_of, txop_us
from streamrx.stages.phy.he.sig_b import Station
from streamrx.stages.phy.he.signals import (
    NAME_IN_FULL,
    Signals,
    composed,
    described,
    lone_station,
    not_allowed,
    shape_of,
    station_of,
)
from streamrx.stages.phy.legacy import word_of
from streamrx.stages.phy.ofdm import Field
from streamrx.stages.phy.ppdu import (
    Awaited,
    Choices,
    Facts,
    Flags,
    Heard,
    Particulars,
    Phy,
    Ppdu,
    SignalLayout,
)
from streamrx.stages.reasons import Cause, Reason

_SIG_A_SYMBOLS = 2
_OF_A_MODE = "mcs", "width", "streams_code", "ldpc", "doppler"
"""The fields that choose a plain frame's code. Bit 0 says that it is such a frame."""


class _He(Phy):
    """The `kind` is only the one that it builds from options."""

    has_vht_framing = signals_width = True
    layout = SignalLayout(
        partial(repeated.check_of, bits=BITS),
        BITS,
        repeated.CHECK_BITS,
        mode=1 | sum((1 << PLACES[SU][name][1]) - 1 << PLACES[SU][name][0] for name in _OF_A_MODE),
    )

    def __init__(self, kind: int) -> None:
        super().__init__(NAME)
        self._kind = kind

    # Receiving

    def read(self, bits: Bits, legacy_samples: int) -> Ppdu:
        """For a plain frame whose SIG-A has passed its check elsewhere."""
        return self._announced_by(Signals(0, SigA.parse(word_of(bits), SU)), legacy_samples)

    def read_repeated(self, legacy: Ppdu, heard: Heard) -> Ppdu | int:
        length, second = legacy.users[0].length, heard.matched[1].sum(axis=0)
        along = float((second * second / (1 + 2 * heard.gains.sum(axis=0))).real.sum())
        is_extended = length % 3 == 2 and along < 0
        if len(heard.matched) < (symbols := _SIG_A_SYMBOLS * (1 + is_extended)):
            return symbols
        word = repeated.word_in(_sig_a_steps(heard, is_extended), 0, BITS)
        if word is None:
            return Ppdu(HE, None, 20).refused(not_allowed("a damaged SIG-A"), legacy.samples)
        kind = ER if is_extended else MU if length % 3 == 2 else SU if word & 1 else TB
        return self._announced_by(Signals(length, SigA.parse(word, kind)), legacy.samples)

    def _announced_by(self, signals: Signals, samples: int) -> Ppdu:
        sig = signals.sig
        awaits = {MU: Awaited.SIGNALS, TB: Awaited.TRIGGER}.get(sig.kind)
        ppdu = Ppdu(HE, signals, sig.bandwidth_mhz, aggregation=True, awaits=awaits, announced=samples)

        def for_one() -> Ppdu:
            extent = extent_of(sig, shape := sig.shape(), samples)
            return described(HE, signals, shape, [lone_station(sig, shape, not extent.quarters)], extent)

        return ppdu if awaits else _unless_faulty(ppdu, for_one)

    def read_on(self, ppdu: Ppdu, heard: Heard) -> Ppdu | int:
        signals = _signals_of(ppdu)
        try:
            most = (ppdu.announced - signals.sig.shape().training_start) // STEP
            field = sig_b.read(signals.sig, heard, most)
        except ValueError as error:
            return ppdu.refused(not_allowed(error), ppdu.announced)
        if isinstance(field, int):
            return field
        return _with_stations(ppdu, replace(signals, common=field.common), field.stations, field.symbols)

    def called_by(self, ppdu: Ppdu, mpdus: Sequence[bytes], strengths: Sequence[float]) -> Ppdu:
        signals, halves = _signals_of(ppdu), range(1 + (ppdu.subchannels == 8))
        try:
            calls = [trigger.call_for(signals.sig, signals.l_sig_length, mpdus, half) for half in halves]
        except ValueError as error:
            return ppdu.refused(not_allowed(error), ppdu.announced)
        # Nothing on the air says which 80 MHz is primary, but stations send only where their units are.
        fitting = (call for call in calls if call)
        if not (call := max(fitting, key=lambda each: _heard_in(each.stations, strengths), default=None)):
            reason = Reason(Cause.TRIGGER_MISSED, f"{NAME_IN_FULL} TB, {Cause.TRIGGER_MISSED.value}")
            return ppdu.refused(reason, ppdu.announced)
        return _with_stations(ppdu, replace(signals, sig=call.sig), call.stations)

    def format(self, *key: int) -> FrameFormat:
        return format_with_key(*key)

    def plain_formats(self, streams: int) -> list[FrameFormat]:
        """With one size of training. The others have the same codes."""
        whole, shape = units.Unit(units.WHOLE[1], 1), Shape(ltf_count=streams)
        codings = ((mcs, ldpc) for mcs in range(len(SCHEMES)) for ldpc in (0, 1))
        allowed = (each for each in codings if each[1] or allows_bcc(each[0], whole.size, streams))
        return [he_format(Allotment(mcs, streams, ldpc, 0, whole), shape) for mcs, ldpc in allowed]

    def senders(self, ppdu: Ppdu) -> list[tuple[int, ...]]:
        is_triggered = _signals_of(ppdu).sig.kind == TB
        return [(place,) for place in range(len(ppdu.users))] if is_triggered else super().senders(ppdu)

    def is_for_several(self, ppdu: Ppdu) -> bool:
        return _signals_of(ppdu).sig.kind in (MU, TB)

    def is_answer(self, ppdu: Ppdu) -> bool:
        return _signals_of(ppdu).sig.kind == TB

    def legacy_boost(self, ppdu: Ppdu) -> float:
        return BOOST if isinstance(ppdu.signal, Signals) and ppdu.signal.sig.kind == ER else 1.0

    # Sending

    def chosen_ppdu(self, choices: Choices, length: int, flags: Flags) -> Ppdu:
        return choosing.chosen_ppdu(HE, self._kind, choices, length, flags)

    def chosen_format(self, choices: Choices) -> FrameFormat:
        return self.chosen_ppdu(choices, 1, Flags()).users[0].format

    def build(self, format: FrameFormat, length: int, flags: Flags) -> Ppdu:
        own, shape = parts_of(format.key)
        if shape.kind != SU or flags.short_gi:
            raise ValueError("only a plain HE frame for one user follows from its format")
        sig = SigA(SU, width=format.subchannels.bit_length() - 1)
        return composed(HE, sig, shape, [Station(own, beamformed=not flags.smoothing)], [length])

    def preamble(self, ppdu: Ppdu) -> list[Field]:
        return preamble.preamble_of(ppdu)

    def trigger_for(self, ppdu: Ppdu, sender: bytes) -> bytes:
        signals = _signals_of(ppdu)
        return trigger.trigger_for(
            signals.sig, signals.l_sig_length, list(map(station_of, ppdu.users)), sender
        )

    # Describing

    def facts(self, ppdu: Ppdu, user: int) -> Facts:
        if not isinstance(ppdu.signal, Signals):
            return {}
        sig = ppdu.signal.sig
        facts = {"he_format": KINDS[sig.kind], "bss_color": sig.colour, "txop_us": txop_us(sig.txop)}
        if not ppdu.users or (ppdu.reason and len(ppdu.users) > 1):
            return facts | {"particulars": Particulars((), (radiotap.field_without_users(sig),))}
        given, shape = ppdu.users[user], shape_of(ppdu)
        own, plan = station_of(given).own, given.format.plan
        edges = (units.tones_of(own.unit, ppdu.subchannels)[[0, -1]] + [-0.5, 0.5]) * plan.spacing_hz
        is_whole = own.unit.size == units.WHOLE[ppdu.subchannels] and sig.kind in (SU, ER)
        particulars = Particulars(
            given.format.key, radiotap.fields_of(ppdu, user), None if is_whole else tuple(edges.tolist())
        )
        placed = {
            "gi_us": shape.guard / 20,
            "ltf": shape.ltf,
            "midamble": shape.midamble_period or None,
            "stbc": shape.stbc,
            "sta_id": given.station,
            "ru_size": own.unit.size,
            "ru_number": own.unit.number,
            "particulars": particulars,
        }
        if given.reason and not given.length:
            return facts | placed
        coded = {"mcs": own.mcs, "coding": given.format.code.name, "dcm": bool(own.dcm)}
        is_shared = any(len(group) > 1 and user in group for group in ppdu.sharers)
        beamformed = None if sig.kind == TB or is_shared else not given.smoothing
        return facts | placed | coded | {"streams": own.streams, "beamformed": beamformed}

    def label(self, facts: Facts) -> str:
        name, *rest = super().label(facts).split(" ")
        kind = facts.get("he_format")
        return " ".join([name if kind in (None, KINDS[SU]) else f"{name}-{kind.upper()}", *rest])


HE, HE_ER, HE_MU, HE_TB = map(_He, (SU, ER, MU, TB))


def _signals_of(ppdu: Ppdu) -> Signals:
    assert isinstance(ppdu.signal, Signals)
    return ppdu.signal


def _sig_a_steps(heard: Heard, is_extended: bool) -> Floats:
    step, every = 1 + is_extended, slice(None)
    steps = repeated.steps_of(
        repeated.code_of(), repeated.llrs_of(heard, slice(0, _SIG_A_SYMBOLS * step, step), every)
    )
    if is_extended:
        steps += repeated.llrs_of(heard, slice(1, 4, 2), every, turns=np.array([[1j], [1]])).reshape(-1, 2)
    return steps


def _with_stations(ppdu: Ppdu, signals: Signals, stations: list[Station], sig_b_symbols: int = 0) -> Ppdu:
    def whole() -> Ppdu:
        shape = signals.sig.shape(sig_b_symbols)
        return described(HE, signals, shape, stations, extent_of(signals.sig, shape, ppdu.announced))

    return _unless_faulty(ppdu, whole)


def _unless_faulty(unread: Ppdu, read: Callable[[], Ppdu]) -> Ppdu:
    try:
        ppdu = read()
    except ValueError as error:
        return unread.refused(not_allowed(error), unread.announced)
    reasons = [user.reason for user in ppdu.users if user.reason]
    if len(reasons) == len(ppdu.users):
        return ppdu.refused(reasons[0], unread.announced)
    if ppdu.narrow_samples > unread.announced:
        return unread.refused(not_allowed("L-SIG leaves no time for its midambles"), unread.announced)
    return ppdu


def _heard_in(stations: list[Station], strengths: Sequence[float]) -> float:
    """How much of the subchannels' SNR lies where these stations would send, in steps too big for noise."""
    touched = {n for each in stations for n in units.subchannels_of(each.own.unit, len(strengths))}
    return round(4 * sum(strengths[n] for n in touched) / (sum(strengths) + 1e-30))
