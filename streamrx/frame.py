"""A received frame."""

import json
import os
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal

from streamrx.errors import InputError
from streamrx.files.records import Record, RecordList
from streamrx.stages.analyser.quality import FIGURES, Excerpt, Quality
from streamrx.stages.burst import Burst
from streamrx.stages.fixed.formats import Saturations
from streamrx.stages.measure import Csi, Details, Incident, Measurements
from streamrx.stages.phy.mac import Mpdu, unaccounted_bytes
from streamrx.stages.phy.mac_header import Header, header_of
from streamrx.stages.phy.ppdu import Particulars
from streamrx.stages.phy.registry import phy_named
from streamrx.stages.reasons import Cause, after_incidents

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Status = Literal["ok", "partial", "fcs_error", "truncated", "dropped", "unsupported"]
FRAME_COLUMNS = (
    *("frame", "start", "end", "time_ns", "format", "mcs", "rate_mbps", "gi", "length", "status", "reason"),
    *("mpdus", "mpdus_ok", "rescued", "snr_db", "cfo_hz", "bandwidth_mhz", "offset_hz", "frequency_hz"),
    *("streams", "coding", "stbc", "greenfield", "sounding", "latency_us"),
    *("ppdu", "user", "he_format", "gi_us", "ltf", "dcm", "bss_color", "sta_id", "ru_size", "ru_number"),
    *("preamble", "airtime_us", "unaccounted_bytes", "type", "ra", "ta", "bssid", "retry", "ssid"),
    *("power_dbfs", "incidents", *FIGURES, "failed_limits"),
)
_NO_HEADER = Header("")
HE_KEYS = (
    "he_format",
    "gi_us",
    "ltf",
    "dcm",
    "midamble",
    "bss_color",
    "txop_us",
    "sta_id",
    "ru_size",
    "ru_number",
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Frame:
    """One user's part of a PPDU, whatever became of it. Most PPDUs have one user."""

    index: int
    """Its place in order of arrival, from 0."""
    start: int
    """The preamble's first sample, counted in the input's samples."""
    end: int
    """One past its last sample."""
    format: str
    """`dsss` (802.11b), `legacy`, `ht`, `vht` or `he`; or `eht`, which is not decoded."""
    mcs: int | None
    rate_mbps: float | None
    """For `dsss` and `legacy` frames, in place of `mcs`."""
    gi: Literal["long", "short"]
    length: int
    """PSDU bytes, as announced."""
    aggregation: bool
    status: Status
    reason: str | None
    """Why it is `truncated`, `dropped` or `unsupported`, or what happened to it if it failed."""
    psdu: bytes
    """With its FCS, right or wrong; empty where nothing was decoded."""
    mpdus: tuple[Mpdu, ...]
    snr_db: float
    cfo_hz: float
    details: Details | None = field(default=None, compare=False)
    csi: Csi | None = field(default=None, compare=False)
    bandwidth_mhz: int = 20
    offset_hz: float = 0.0
    """The centre of the frame's channel, above the recording's."""
    streams: int | None = None
    """Spatial streams. This and `coding` are None where the signal fields were not read that far."""
    coding: Literal["bcc", "ldpc"] | None = None
    stbc: int = 0
    """The signal field's own: in HT the space-time streams that it adds, otherwise 1 if it doubles them."""
    greenfield: bool = False
    extension_streams: int = 0
    group_id: int | None = None
    """This and the next are VHT's."""
    partial_aid: int | None = None
    beamformed: bool | None = None
    latency_us: float | None = None
    """Under a model of hardware, from its last sample at the antenna to its last bit out of the pipeline."""
    saturations: Saturations | None = field(default=None, hash=False)
    """In fixed point, by field: how many of its numbers were saturated, and of how many."""
    time_ns: int | None = field(default=None, compare=False)
    """The Unix time of `start`, where the input states its time."""
    frequency_hz: float | None = field(default=None, compare=False)
    """The centre of the frame's channel, where the input states its frequency."""
    user: int | None = None
    """Its place among the users of its PPDU, from 0, if that is of a kind for several."""
    he_format: Literal["su", "er", "mu", "tb"] | None = None
    """This and the rest are HE's."""
    gi_us: float | None = None
    ltf: int | None = None
    """1, 2 or 4: the training fills every fourth tone, every second, or all."""
    dcm: bool | None = None
    midamble: int | None = None
    """The data symbols between midambles, if it has any."""
    bss_color: int | None = None
    """EHT has this too, and the next."""
    txop_us: int | None = None
    """For how long its sender keeps the air afterwards, if it says."""
    sta_id: int | None = None
    ru_size: int | None = None
    """Of its resource unit, in tones."""
    ru_number: int | None = None
    """Among the channel's units of that size, from 1 at the lowest."""
    preamble: Literal["long", "short"] | None = None
    """802.11b's."""
    airtime_us: float | None = None
    """How long its PPDU lasts, as announced."""
    power_dbfs: float | None = field(default=None, compare=False)
    """The mean power of its preamble on all antennas. 0 is a tone of amplitude 1, or of full scale."""
    incidents: tuple[Incident, ...] = ()
    """What went wrong inside it."""
    quality: Quality | None = field(default=None, compare=False)
    """With `measure`: how good its sender is."""
    cause: Cause | None = field(default=None, compare=False)
    """What `reason` says, for code to branch on. This and what follows are not part of the public API."""
    particulars: Particulars | None = field(default=None, compare=False)
    is_triaged: bool = field(default=False, compare=False)
    """Whether one pass was enough for it."""
    vectors: Any = field(default=None, compare=False)
    excerpt: Excerpt | None = field(default=None, compare=False)
    """These two are on their way to their files."""

    @property
    def ppdu(self) -> int | None:
        """If it has a `user`, the `index` of the first."""
        return None if self.user is None else self.index - self.user

    @property
    def sounding(self) -> bool:
        """Whether it is training alone, with no data field."""
        return self.status == "ok" and not self.length

    @property
    def rescued(self) -> bool:
        """Whether any of its MPDUs was right only at a second attempt."""
        return any(mpdu.rescued for mpdu in self.mpdus)

    @property
    def unaccounted_bytes(self) -> int | None:
        """Of a damaged A-MPDU: those that are in none of its `mpdus`, and are not framing or padding."""
        is_damaged = self.aggregation and self.psdu and self.status != "ok"
        return unaccounted_bytes(self.psdu, self.mpdus) if is_damaged else None

    @property
    def type(self) -> str | None:
        """Such as `beacon` or `ack`. This and the next five are of the first MPDU with a right FCS."""
        return first_header(self).type or None

    @property
    def ra(self) -> str | None:
        """The receiver's address, as in `02:00:00:00:00:01`."""
        return first_header(self).ra

    @property
    def ta(self) -> str | None:
        """The transmitter's."""
        return first_header(self).ta

    @property
    def bssid(self) -> str | None:
        return first_header(self).bssid

    @property
    def retry(self) -> bool | None:
        return first_header(self).retry

    @property
    def ssid(self) -> str | None:
        r"""Printable text. Any other byte is spelt out, as in `\x1b`."""
        return first_header(self).ssid

    @property
    def evm_db(self) -> float | None:
        """This and the next five are those of its `quality`."""
        return self.quality.evm_db if self.quality else None

    @property
    def clock_ppm(self) -> float | None:
        return self.quality.clock_ppm if self.quality else None

    @property
    def iq_gain_db(self) -> float | None:
        return self.quality.iq_gain_db if self.quality else None

    @property
    def iq_phase_deg(self) -> float | None:
        return self.quality.iq_phase_deg if self.quality else None

    @property
    def leakage_db(self) -> float | None:
        return self.quality.leakage_db if self.quality else None

    @property
    def flatness_db(self) -> float | None:
        return self.quality.flatness_db if self.quality else None

    def to_json(self) -> dict[str, Any]:
        """The frame as `decode --json` prints it."""
        fields: dict[str, Any] = json.loads(json_text(self))
        return fields

    def to_record(self) -> Record:
        """A row of `decode --csv`: what describes it, without its bytes."""
        counts = {
            "frame": self.index,
            "mpdus": len(self.mpdus),
            "mpdus_ok": sum(m.fcs_ok for m in self.mpdus),
        }
        rounded: Record = {
            "snr_db": round(self.snr_db, 2),
            "cfo_hz": round(self.cfo_hz),
            "offset_hz": round(self.offset_hz),
            "power_dbfs": self.power_dbfs and round(self.power_dbfs, 2),
        }
        rounded |= dict.fromkeys((*FIGURES, "failed_limits"))
        if self.quality:
            rounded |= self.quality.to_json() | {"failed_limits": "; ".join(self.quality.failed_limits)}
        rounded["incidents"] = "; ".join(each.kind for each in self.incidents)
        header = first_header(self)
        own = counts | rounded | header._asdict() | {"type": header.type or None}
        return {key: own[key] if key in own else getattr(self, key) for key in FRAME_COLUMNS}

    def plot(self, path: str | os.PathLike[str] | None = None, *, force: bool = False) -> "Figure":
        """Its way through the iterations if it has `details`, or else its `csi`."""
        from streamrx.drawing.picture import draw_channel, draw_details
        from streamrx.drawing.style import saved_if_named

        if self.details:
            return saved_if_named(draw_details(f"Frame {self._outline}", self.details), path, force)
        if self.csi:
            return saved_if_named(
                draw_channel(f"Frame {self._outline}", self.csi.tones, self.csi.channel), path, force
            )
        why = "decode with details=True or csi=True" if self.psdu or self.sounding else f"it is {self.status}"
        raise InputError(f"frame {self.index} has nothing to draw: {why}")

    def __repr__(self) -> str:
        return f"<Frame {self._outline}>"

    @property
    def _outline(self) -> str:
        status = self.status + ", rescued" * self.rescued
        return f"{self.index}: {full_name(self)}, {self.length} B, {self.snr_db:.1f} dB, {status}"


class Frames(RecordList[Frame]):
    """A list of `Frame`."""

    _columns = FRAME_COLUMNS
    summary: Any = None
    """From `decode`, the run's `Summary`."""


def first_header(frame: Frame) -> Header:
    """That of its first sound MPDU, or else an empty one."""
    for mpdu in frame.mpdus:
        if mpdu.fcs_ok:
            return header_of(frame.psdu, mpdu) or _NO_HEADER
    return _NO_HEADER


def sound_headers(frame: Frame) -> list[Header]:
    headers = []
    for mpdu in frame.mpdus:
        if mpdu.fcs_ok and (header := header_of(frame.psdu, mpdu)):
            headers.append(header)
    return headers


def full_name(frame: Frame) -> str:
    """Such as `HT MCS 7` or `VHT80 MCS 9 2SS SGI LDPC`."""
    return " ".join([mode_name(frame), *rare_traits(frame)])


def mode_name(frame: Frame) -> str:
    return phy_named(frame.format).label(vars(frame))


def rare_traits(frame: Frame) -> list[str]:
    """What most frames lack, and so has no column."""
    width, has_rate = frame.bandwidth_mhz, frame.rate_mbps is not None  # A rate does not name the width.
    traits = {
        f"{width} MHz": has_rate and width < 20,
        f"{width} MHz duplicate": has_rate and width > 20,
        "short preamble": frame.preamble == "short",
        "greenfield": frame.greenfield,
        "LDPC": frame.coding == "ldpc",
        "STBC": frame.stbc,
        "DCM": frame.dcm,
        f"GI {frame.gi_us} us": frame.gi_us and frame.gi_us > 0.8,
        "midambles": frame.midamble,
        f"user {frame.user}": frame.user is not None and frame.sta_id is None,
        f"station {frame.sta_id}": frame.sta_id is not None,
        f"RU {frame.ru_size} #{frame.ru_number}": frame.particulars and frame.particulars.edges_hz,
        f"Ness {frame.extension_streams}": frame.extension_streams,
        "beamformed": frame.beamformed,
        "sounding": frame.sounding,
    }
    return [name for name, applies in traits.items() if applies]


def json_text(frame: Frame) -> str:
    """As `json.dumps` would write it, which takes longer than decoding a short frame does."""
    kind, coding = _json_of_kind(
        frame.format,
        frame.mcs,
        frame.rate_mbps,
        frame.gi,
        frame.streams,
        frame.coding,
        frame.stbc,
        frame.greenfield,
    )
    reason = f', "reason": {json.dumps(frame.reason)}' if frame.reason else ""
    mpdus = ", ".join(map(_json_of_mpdu, frame.mpdus))
    text = (
        f'{{"frame": {frame.index}, "start": {frame.start}, {kind}, "length": {frame.length}, '
        f'"status": "{frame.status}"{reason}, "psdu": "{frame.psdu.hex()}", "mpdus": [{mpdus}], '
        f'"snr_db": {frame.snr_db:.1f}, "cfo_hz": {round(frame.cfo_hz)}, '
        f'"bandwidth_mhz": {frame.bandwidth_mhz}, "offset_hz": {round(frame.offset_hz)}, {coding}'
    )
    if frame.preamble:
        text += f', "preamble": "{frame.preamble}"'
    if frame.sounding:
        text += ', "sounding": true'
    if not frame.is_triaged and frame.rescued:
        text += ', "rescued": true'
    if frame.bss_color is not None:
        text += (
            ", "
            + json.dumps({key: value for key in HE_KEYS if (value := getattr(frame, key)) is not None})[1:-1]
        )
    if frame.airtime_us is not None:
        text += f', "airtime_us": {frame.airtime_us}'
    if frame.power_dbfs is not None:
        text += f', "power_dbfs": {frame.power_dbfs:.2f}'
    if frame.incidents:
        text += f', "incidents": {json.dumps([each._asdict() for each in frame.incidents])}'
    if frame.user is not None:
        text += f', "ppdu": {frame.ppdu}, "user": {frame.user}'
    if frame.latency_us is not None:
        text += f', "latency_us": {frame.latency_us}'
    if frame.time_ns is not None:
        text += f', "time_ns": {frame.time_ns}'
    if frame.frequency_hz is not None:
        text += f', "frequency_hz": {frame.frequency_hz}'
    if frame.quality:
        text += ", " + json.dumps(frame.quality.to_json())[1:-1]
    if frame.saturations:
        text += f', "saturations": {json.dumps(frame.saturations)}'
    if frame.status != "ok" and (lost := frame.unaccounted_bytes) is not None:
        text += f', "unaccounted_bytes": {lost}'
    return f"{text}{_json_of_header(first_header(frame))}}}"


def _json_of_header(header: Header) -> str:
    word, ra, ta, bssid, retry, _, ssid, _ = header
    text = f', "type": "{word}"' if word else ""
    if ra:
        text += f', "ra": "{ra}"'
    if ta:
        text += f', "ta": "{ta}"'
    if bssid:
        text += f', "bssid": "{bssid}"'
    if retry is not None:
        text += ', "retry": true' if retry else ', "retry": false'
    return text if ssid is None else f'{text}, "ssid": {json.dumps(ssid)}'


@lru_cache(maxsize=1024, typed=True)
def _json_of_kind(
    format: str,
    mcs: int | None,
    rate_mbps: float | None,
    gi: str,
    streams: int | None,
    coding: str | None,
    stbc: int,
    greenfield: bool,
) -> tuple[str, str]:
    """The members that many frames share: those before the length, and those after the offset."""
    rate = {"mcs": mcs} if rate_mbps is None else {"rate_mbps": rate_mbps}
    rest = {"streams": streams, "coding": coding, "stbc": stbc} | ({"greenfield": True} if greenfield else {})
    return json.dumps({"format": format, **rate, "gi": gi})[1:-1], json.dumps(rest)[1:-1]


def _json_of_mpdu(mpdu: Mpdu) -> str:
    last = ("true" if mpdu.fcs_ok else "false") + (', "rescued": true' if mpdu.rescued else "")
    return f'{{"offset": {mpdu.offset}, "length": {mpdu.length}, "fcs_ok": {last}}}'


def frame_of(
    index: int, burst: Burst, user: int = 0, psdu: bytes = b"", measured: Measurements | None = None
) -> Frame:
    """Check the PSDU that was decoded for one of a burst's users, and describe the frame.

    `measured` is the burst's own record, with whatever has been added to it since.
    """
    ppdu, reason = burst.ppdu, burst.reason_of(user)
    is_sounding = bool(burst.observations) and not (ppdu.symbols or ppdu.phy.is_for_several(ppdu))
    psdu = psdu or burst.psdu
    psdu, mpdus, is_sound = ppdu.read_psdu(psdu) if psdu else (psdu, (), is_sounding)
    status: Status = reason.cause.fault if reason else "fcs_error"
    if is_sound:
        status, reason = "ok", None
    elif any(mpdu.fcs_ok for mpdu in mpdus):
        status = "partial"
    if not (is_sound or reason) and burst.measured.incidents:
        reason = after_incidents({each.kind for each in burst.measured.incidents})
    return Frame(
        index=index,
        start=burst.start,
        end=burst.end,
        offset_hz=burst.offset_hz,
        airtime_us=ppdu.airtime_us,
        user=user if burst.observations and ppdu.phy.is_for_several(ppdu) else None,
        status=status,
        reason=reason.text if reason else None,
        cause=reason.cause if reason else None,
        psdu=psdu,
        mpdus=mpdus,
        **ppdu.facts(user),
        **(measured or burst.measured_of(user))._asdict(),
    )
