"""When each frame is sent. Times are in nanoseconds from the recording's beginning."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamrx.config.transmission import Transmission
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.traffic.air import lead_of, trigger_of
from streamrx.traffic.generator import GAP_SAMPLES, made_up_psdus
from streamrx.traffic.own_frames import OwnFrame, own_frames
from streamrx.traffic.remarks import Remarks

_AGREEMENT_NS = 2000
"""Two clocks that agree so well differ by their rounding, and the record's is the finer."""
_LONGEST_LEAD_NS = 10**9
"""A first frame that is later has a date, and not a place in a recording."""
_LEAP_NS = 10**9
"""A TSFT that gains so much on the record's time has been set anew."""
_ROUNDING_NS = 1


class Slot(NamedTuple):
    """A PPDU, and its time."""

    start_ns: int
    ppdu: Ppdu
    psdus: list[bytes]
    packet: int
    """Counted from 0. A trigger has its answer's."""
    rng: np.random.Generator | None = None
    """If its PSDUs have been drawn from it."""
    frequency_mhz: int = 0

    @property
    def end_ns(self) -> int:
        return self.start_ns + nanoseconds(self.ppdu.samples, self.ppdu)


class _Clocks(NamedTuple):
    """What a record says of its frame's start."""

    record_ns: int | None
    tsft_ns: int | None


def slots_of(given: Transmission, remarks: Remarks) -> Iterator[Slot]:
    """In order, and with no overlap."""
    return _made_up(given) if given.from_ is None else _own(given, remarks)


def _after_trigger(slot: Slot, seed: int) -> list[Slot]:
    """If it needs one, that takes its time."""
    if not (trigger := trigger_of(slot.ppdu)):
        return [slot]
    return [
        slot._replace(ppdu=trigger[0], psdus=[trigger[1]], rng=np.random.default_rng([seed, 3, slot.packet])),
        slot._replace(start_ns=slot.start_ns + nanoseconds(lead_of(slot.ppdu), slot.ppdu)),
    ]


def nanoseconds(samples: int, ppdu: Ppdu) -> int:
    return round(samples * 1e9 / ppdu.sample_rate)


def usual_gap_ns(ppdu: Ppdu) -> int:
    return nanoseconds(GAP_SAMPLES * ppdu.subchannels, ppdu)


def _made_up(given: Transmission) -> Iterator[Slot]:
    ppdu = given.ppdu
    gap, length = usual_gap_ns(ppdu), nanoseconds(lead_of(ppdu) + ppdu.samples, ppdu)
    for index in range(given.packets):
        rng = np.random.default_rng([given.seed, 1, index])
        slot = Slot(gap + index * (length + gap), ppdu, made_up_psdus(given, ppdu, index, rng), index, rng)
        yield from _after_trigger(slot, given.seed)


def _own(given: Transmission, remarks: Remarks) -> Iterator[Slot]:
    """A frame that must wait for the one before delays no other, if that can be helped."""
    due = end = 0
    before = None
    for index, frame in enumerate(own_frames(given, remarks)):
        ppdu, number, clocks = frame.ppdu, frame.first.number, _clocks_of(frame)
        gap, step = usual_gap_ns(ppdu), _step(before, clocks) if before else _lead(clocks)
        if step is not None and step < 0:
            remarks.note(number, "its time goes backwards, so it follows the frame before at once")
        due = start = end + gap if step is None or step < 0 else due + step
        if start < end - _ROUNDING_NS:
            remarks.note(number, "it would overlap the frame before, so it is sent after that")
            start = end + gap
        elif given.max_gap is not None and start - end > (
            most := max(round(1e9 * float(given.max_gap)), gap)
        ):
            due = start = end + most
        slot = Slot(start, ppdu, frame.psdus, index, frequency_mhz=frame.first.radiotap.frequency_mhz)
        slots = _after_trigger(slot, given.seed) if frame.first.link is given else [slot]
        yield from slots
        before, end = clocks, slots[-1].end_ns


def _clocks_of(frame: OwnFrame) -> _Clocks:
    """TSFT marks the first data symbol. It tells the start only if the preamble's length is known."""
    first, ppdu = frame.first, frame.ppdu
    if first.radiotap.tsft_us is None or (frame.is_recast and first.time_ns):
        return _Clocks(first.time_ns, None)
    return _Clocks(first.time_ns, 1000 * first.radiotap.tsft_us - nanoseconds(ppdu.preamble_samples, ppdu))


def _lead(clocks: _Clocks) -> int | None:
    lead = _step(_Clocks(0, 0), clocks)
    return lead if lead and 0 < lead < _LONGEST_LEAD_NS else None


def _step(before: _Clocks, after: _Clocks) -> int | None:
    """From one start to the next: by TSFT, which the radio took, unless that cannot be believed."""
    by_record, by_tsft = (
        None if a is None or b is None else b - a for a, b in zip(before, after, strict=True)
    )
    if not (by_record and by_tsft):
        return by_record or by_tsft or None
    is_believed = by_tsft > 0 and (by_record < 0 or by_tsft - by_record < _LEAP_NS)
    return by_tsft if is_believed and abs(by_tsft - by_record) > _AGREEMENT_NS else by_record
