"""Frames that the block pass has decoded. They stay rows of its table until they are output."""

from collections.abc import Iterator
from dataclasses import MISSING, fields
from functools import lru_cache
from typing import Any

from streamrx.frame import Frame
from streamrx.runtime.levels import in_units
from streamrx.runtime.timetable import Stamps, time_and_frequency
from streamrx.sources.scale import Scale
from streamrx.stages.first_pass.found import Rows
from streamrx.stages.measure import decibels
from streamrx.stages.phy.mac import Mpdu

_COLUMNS = [
    "start",
    "end",
    "samples",
    "mode",
    "signal",
    "length",
    "snr_db",
    "cfo_hz",
    "power",
    "is_sound",
    "psdu",
    "first_mpdu",
    "mpdu_count",
]
_SAMPLES_A_MICROSECOND = 20
_DEFAULTS = {each.name: each.default for each in fields(Frame) if each.default is not MISSING}


class DecidedFrames:
    """These rows, as the frames from `index` on."""

    def __init__(self, index: int, rows: Rows, stamps: Stamps | None, scale: Scale) -> None:
        self._index, self._rows, self._stamps, self._scale = index, rows, stamps, scale

    def __len__(self) -> int:
        return len(self._rows.table)

    def __iter__(self) -> Iterator[Frame]:
        rows, stamps = self._rows, self._stamps
        findings, offset_hz, dbfs = rows.findings, rows.offset_hz, self._scale.dbfs
        mpdu_rows, data, has_csi = findings.mpdus.tolist(), findings.data, findings.channels is not None
        for n, row in enumerate(rows.table[_COLUMNS].tolist()):
            start, end, samples, mode, signal, length, snr_db, cfo_hz, power, is_sound, at, first, count = row
            mpdus = tuple([_mpdu(*each) for each in mpdu_rows[first : first + count]])
            # A frozen dataclass's own `__init__` would take longer than decoding an ACK does.
            frame = object.__new__(Frame)
            own = vars(frame)
            own.update(_shared(mode, signal))
            own["index"], own["start"], own["end"], own["offset_hz"] = self._index + n, start, end, offset_hz
            own["length"], own["psdu"], own["mpdus"] = length, data[at : at + length], mpdus
            own["snr_db"], own["cfo_hz"], own["airtime_us"] = snr_db, cfo_hz, samples / _SAMPLES_A_MICROSECOND
            own["power_dbfs"] = decibels(power) + dbfs
            if not is_sound:
                own["status"] = "partial" if any(each.fcs_ok for each in mpdus) else "fcs_error"
                own["is_triaged"] = False
            if has_csi:
                own["csi"] = in_units(findings.csi(rows.first + n), self._scale)
            if stamps:
                own["time_ns"], own["frequency_hz"] = time_and_frequency(stamps.at(start), offset_hz)
            yield frame


@lru_cache(maxsize=1024)
def _shared(mode: int, signal: int) -> dict[str, Any]:
    """The attributes of every sound frame with these signal fields."""
    from streamrx.stages.first_pass.block import facts_of

    return {**_DEFAULTS, **facts_of(mode, signal), "status": "ok", "reason": None, "is_triaged": True}


@lru_cache(maxsize=4096)
def _mpdu(offset: int, length: int, fcs_ok: int) -> Mpdu:
    return Mpdu(offset, length, bool(fcs_ok))
