"""What `timeline.js` draws: the waterfall and the frames, packed into as many bytes as there is room for."""

import json
import zlib
from collections.abc import Callable
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from streamrx.drawing.template import as_base64
from streamrx.frame import Frame, Status, first_header, full_name
from streamrx.outputs.annotations import band_edges
from streamrx.page.selection import Selection
from streamrx.page.waterfall import Cells, Waterfall

STATUSES: tuple[Status, ...] = get_args(Status)
MOST_MARKED, MOST_DESCRIBED, MOST_CLOSE_UPS = 1 << 20, 20_000, 96
_WHOLE, _CLOSE_UP = (1 << 14, 1 << 19), (1 << 8, 1 << 11)
"""The columns of a spectrum, and the cells of power."""
_MOST_BANDS, _MOST_INCIDENTS = 255, 16
_LEAST_PART = 300_000
"""Bytes. Marks are given up only when all else has shrunk to this."""
_SPECTRUM_STEP_DB, _POWER_STEP_DB = 1.0, 0.5


class Timeline:
    def __init__(self) -> None:
        self.waterfall = Waterfall(*_WHOLE)
        self.marks = Selection(MOST_MARKED, {"start": "i8", "length": "i4", "band": "u1"})
        self.descriptions = Selection(MOST_DESCRIBED, {"text": "O"})
        self.close_ups = Selection(MOST_CLOSE_UPS, {"layer": "O"})
        self.end = 0
        """Of the latest frame."""
        self._bands: dict[tuple[float, ...], int] = {}

    def pin(self, index: int) -> None:
        """Keep all of the frame that is added next, since the page links to it."""
        for selection in (self.marks, self.descriptions, self.close_ups):
            if len(selection.pinned) < MOST_CLOSE_UPS // 2:
                selection.pinned.add(index)

    def add(self, frame: Frame, sender: str, share: float) -> None:
        """`share` is that of the scale of its `excerpt`."""
        index, status = frame.index, STATUSES.index(frame.status)
        self.end = max(self.end, frame.end)
        self.marks.add(index, status, frame.start, frame.end - frame.start, self._band_of(frame))
        if self.descriptions.wants(index, status):
            self.descriptions.add(index, status, _description(frame, sender))
        if frame.excerpt and not frame.user and self.close_ups.wants(index, status):
            (first, samples), close_up = frame.excerpt, Waterfall(*_CLOSE_UP)
            close_up.add(0, samples, share)
            length = samples.shape[1]
            layer = {"spectrum": _spectrum(close_up, first, length), "power": _power(close_up, first, length)}
            self.close_ups.add(index, status, layer | {"index": index})

    def packed(self, origin: int, length: int, room: int, meanwhile: Callable[[], None]) -> dict[str, Any]:
        """Of the samples from `origin` on. It gives up detail until that fits `room` bytes of JSON."""
        waterfall = self.waterfall
        parts: dict[str, tuple[Callable[[], Any], Callable[[], None]]] = {
            "spectrum": (lambda: _spectrum(waterfall, origin, length), waterfall.spectrum.widen),
            "power": (lambda: _power(waterfall, origin, length), waterfall.power.widen),
            "closeUps": (self._packed_close_ups, self.close_ups.thin),
            "descriptions": (self._packed_descriptions, self.descriptions.thin),
            "marks": (self._packed_marks, self.marks.thin),
        }
        packed: dict[str, Any] = {}
        sizes: dict[str, int] = {}

        def pack(name: str) -> None:
            packed[name] = parts[name][0]()
            sizes[name] = len(json.dumps(packed[name]))
            meanwhile()

        for name in parts:
            pack(name)
        while sum(sizes.values()) > room:
            large = [name for name in parts if name != "marks" and sizes[name] > _LEAST_PART]
            name = max(large or parts, key=sizes.__getitem__)
            parts[name][1]()
            pack(name)
        return packed | {"bands": list(self._bands), "statuses": STATUSES}

    def _band_of(self, frame: Frame) -> int:
        edges = tuple(band_edges(frame.offset_hz, frame.bandwidth_mhz, frame.particulars).values())
        if len(self._bands) < _MOST_BANDS:
            self._bands.setdefault(edges, len(self._bands))
        return self._bands.get(edges, _MOST_BANDS)

    def _packed_close_ups(self) -> list[dict[str, Any]]:
        width = self.waterfall.spectrum.width
        return [layer for layer in self.close_ups.rows["layer"] if layer["spectrum"]["width"] < width]

    def _packed_descriptions(self) -> str:
        return _deflated(f"[{','.join(self.descriptions.rows['text'])}]".encode())

    def _packed_marks(self) -> dict[str, Any]:
        rows = self.marks.rows
        steps = {name: _integers(np.diff(rows[name], prepend=0)) for name in ("index", "start")}
        return steps | {name: _integers(rows[name]) for name in ("length", "band", "group")}


def _description(frame: Frame, sender: str) -> str:
    """As JSON. What does not apply is left out."""
    header, sound = first_header(frame), sum(mpdu.fcs_ok for mpdu in frame.mpdus)
    fields = {
        "frame": frame.index,
        "name": full_name(frame),
        "reason": frame.reason,
        "bytes": frame.length,
        "mpdus": f"{sound} of {len(frame.mpdus)} sound" if frame.aggregation and frame.mpdus else None,
        "type": header.type + ", retry" * bool(header.retry) or None,
        "sender": sender,
        "ra": header.ra,
        "ssid": header.ssid,
        "power": frame.power_dbfs,
        "snr": frame.snr_db,
        "evm": frame.evm_db,
        "cfo": frame.cfo_hz / 1e3,
        "mhz": frame.frequency_hz and f"{frame.frequency_hz / 1e6:.9g}",
        "time": None if frame.time_ns is None else str(np.datetime64(frame.time_ns // 1000, "us")),
        "incidents": frame.incidents[:_MOST_INCIDENTS] or None,
    }
    shown = {key: f"{value:.1f}" if isinstance(value, float) else value for key, value in fields.items()}
    return json.dumps(
        {key: value for key, value in shown.items() if value is not None}, separators=(",", ":")
    )


def _spectrum(waterfall: Waterfall, first: int, length: int) -> dict[str, Any]:
    return _levels(waterfall.spectrum, first, length, _SPECTRUM_STEP_DB)


def _power(waterfall: Waterfall, first: int, length: int) -> dict[str, Any]:
    return _levels(waterfall.power, first, length, _POWER_STEP_DB)


def _levels(cells: Cells, first: int, length: int, step_db: float) -> dict[str, Any]:
    """A byte a level: 0 where there were no samples, 1 for all that is too faint, and 255 for `top`."""
    decibels = np.fft.fftshift(cells.decibels(length), axes=1)
    is_heard = np.isfinite(decibels)
    top = float(np.ceil(np.max(decibels, initial=-np.inf, where=is_heard))) if is_heard.any() else 0.0
    levels = np.nan_to_num(np.clip(np.rint(255 + (decibels - top) / step_db), 1, 255)).astype(np.uint8)
    layout = {"first": first, "width": cells.width, "rows": levels.shape[1], "top": top, "step": step_db}
    return layout | {"levels": _deflated(levels.tobytes())}


def _integers(values: NDArray[Any]) -> list[str]:
    """Byte by byte, from the lowest, since the higher ones are much alike. The lowest bit is the sign."""
    folded = np.abs(values, dtype=np.int64)
    folded <<= 1
    folded |= values < 0
    planes = max(-(-int(folded.max(initial=0)).bit_length() // 8), 1)
    by_byte = folded.astype("<i8", copy=False).view(np.uint8).reshape(-1, 8)
    return [_deflated(by_byte[:, plane].tobytes()) for plane in range(planes)]


def _deflated(data: bytes) -> str:
    return as_base64(zlib.compress(data, 4))
