"""The networks that a run has heard, counted in bounded memory."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from operator import attrgetter
from typing import TypeVar

from streamrx.diagnosis.summary import counted
from streamrx.files.records import Record, RecordList
from streamrx.frame import Frame
from streamrx.stages.phy.channels import channel_number
from streamrx.stages.phy.mac_header import Header, is_group, is_hidden

MAX_NETWORKS, MAX_STATIONS = 2048, 16384
"""When there are so many, the half with fewer frames is forgotten."""
_MOST_SHOWN = 50
_ANNOUNCEMENTS = frozenset({"beacon", "probe_response"})
_PROBES = frozenset({"probe_request", "probe_response"})
"""Any passer-by takes part in these, under a new address each time."""
HEADINGS = "BSSID", "channel", "SNR, dB", "stations", "frames", "airtime", "retries", "SSID"
_Key = TypeVar("_Key")
_Entry = TypeVar("_Entry")


@dataclass(frozen=True, kw_only=True)
class Network:
    """One BSS, as far as it was heard."""

    ssid: str | None
    """Empty if it is hidden, and None if no frame that would name it was heard."""
    bssid: str
    channel: int | None
    snr_db: float | None
    """The mean of the access point's own frames."""
    stations: int
    """Besides the access point."""
    frames: int
    airtime_us: float
    airtime_share: float
    """Of the airtime of all frames, decoded or not."""
    mpdus: int
    """Its sound data and management MPDUs. Control frames are not sent again as retries."""
    retries: int
    retry_share: float
    """Of those MPDUs."""

    def to_record(self) -> Record:
        return asdict(self)


class Networks(RecordList[Network]):
    """A list of `Network`."""

    _columns = tuple(each.name for each in fields(Network))


@dataclass(slots=True)
class _Tally:
    bssid: str
    frames: int = 0
    airtime_us: float = 0.0
    mpdus: int = 0
    retries: int = 0
    own_frames: int = 0
    own_snr_db: float = 0.0
    """The sum over the access point's `own_frames`."""
    ssid: str | None = None
    stated_channel: int | None = None
    narrowest: tuple[int, float] | None = None
    """A frame's width and frequency. Only the narrowest are centred on the primary channel."""

    def learn(self, header: Header) -> None:
        """The access point's word goes before a station's, and any name before a hidden one."""
        is_own = header.type in _ANNOUNCEMENTS
        if is_own and header.channel:
            self.stated_channel = header.channel
        if header.ssid is None or header.type == "probe_request":
            return
        if is_hidden(header.ssid):
            self.ssid = self.ssid or ""
        elif is_own or not self.ssid:
            self.ssid = header.ssid

    def network(self, stations: int, all_airtime_us: float) -> Network:
        return Network(
            ssid=self.ssid,
            bssid=self.bssid,
            channel=self.stated_channel or (channel_number(self.narrowest[1]) if self.narrowest else None),
            snr_db=self.own_snr_db / self.own_frames if self.own_frames else None,
            stations=stations,
            frames=self.frames,
            airtime_us=self.airtime_us,
            airtime_share=self.airtime_us / (all_airtime_us or 1),
            mpdus=self.mpdus,
            retries=self.retries,
            retry_share=self.retries / (self.mpdus or 1),
        )


class Census:
    """Show it every frame, in order."""

    def __init__(self) -> None:
        self.forgotten = 0
        """How many networks and stations have made room for others."""
        self._tallies: dict[str, _Tally] = {}
        self._stations: dict[tuple[str, str], int] = {}
        """MPDUs, by address and BSSID."""
        self._homes: dict[str, str] = {}
        """Each station's latest BSSID."""
        self._frames, self._airtime_us = 0, 0.0
        self._unclaimed_us = 0.0
        """The latest PPDU's airtime, until one of its users names a network."""

    def add(self, frame: Frame, headers: Sequence[Header]) -> None:
        """With the `headers` of its sound MPDUs."""
        self._frames += 1
        if not frame.user:
            self._unclaimed_us = frame.airtime_us or 0.0
            self._airtime_us += self._unclaimed_us
        is_counted = False
        for header in headers:
            if not (tally := self._tally_of(header)):
                continue
            if not header.is_control:
                self._add_mpdu(tally, header)
            if not is_counted:
                self._add_frame(tally, frame, header)
                is_counted = True

    def networks(self) -> Networks:
        """Those with the most airtime first."""
        stations = Counter(bssid for _, bssid in self._stations)
        tallies = sorted(self._tallies.values(), key=lambda each: (-each.airtime_us, each.bssid))
        return Networks(each.network(stations[each.bssid], self._airtime_us) for each in tallies)

    def stations(self) -> list[tuple[str, str, int]]:
        """Each one's address and BSSID, and its MPDUs in both directions. The busiest come first."""
        return [(*key, mpdus) for key, mpdus in Counter(self._stations).most_common()]

    def lines(self) -> Iterator[str]:
        """The SSID comes last, so that neither its width nor its direction of writing moves a column."""
        if not (networks := self.networks()):
            return
        yield f"{counted(len(networks), 'network')} in {self._airtime_us / 1e3:,.2f} ms of airtime:"
        shown, rest = networks[:_MOST_SHOWN], networks[_MOST_SHOWN:]
        rows = [HEADINGS, *map(cells_of, shown)]
        if rest:
            rows.append(self._row_for(f"{len(rest):,} more", *_frames_and_airtime(rest)))
        frames, airtime_us = _frames_and_airtime(networks)
        if frames < self._frames:
            rows.append(self._row_for("unknown", self._frames - frames, self._airtime_us - airtime_us))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for first, *figures, ssid in rows:
            yield "  ".join(["", first.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), ssid]).rstrip()
        if self.forgotten:
            yield (
                f"There were over {MAX_NETWORKS:,} networks or {MAX_STATIONS:,} stations. "
                "The quietest were forgotten, so counts may be too low."
            )

    def _row_for(self, name: str, frames: int, airtime_us: float) -> tuple[str, ...]:
        return name, "", "", "", f"{frames:,}", f"{max(airtime_us, 0) / (self._airtime_us or 1):.1%}", "", ""

    def _tally_of(self, header: Header) -> _Tally | None:
        """A frame with no BSSID, such as an ACK, goes by what is known of its addresses."""
        tallies, bssid = self._tallies, header.bssid
        if bssid is None:
            ta, ra, homes = header.ta or "", header.ra or "", self._homes
            return tallies.get(ta) or tallies.get(ra) or tallies.get(homes.get(ta) or homes.get(ra, ""))
        if (tally := tallies.get(bssid)) or is_group(bssid):
            return tally
        if len(tallies) == MAX_NETWORKS:
            self._tallies = self._busier_half(tallies, attrgetter("frames"))
        tally = self._tallies[bssid] = _Tally(bssid)
        return tally

    def _add_frame(self, tally: _Tally, frame: Frame, header: Header) -> None:
        tally.frames += 1
        tally.airtime_us += self._unclaimed_us
        self._unclaimed_us = 0.0
        if header.ta == tally.bssid:
            tally.own_frames += 1
            tally.own_snr_db += frame.snr_db
        if frame.frequency_hz and (not tally.narrowest or frame.bandwidth_mhz <= tally.narrowest[0]):
            tally.narrowest = frame.bandwidth_mhz, frame.frequency_hz

    def _add_mpdu(self, tally: _Tally, header: Header) -> None:
        tally.mpdus += 1
        if header.retry:
            tally.retries += 1
        if header.ssid is not None or header.channel:
            tally.learn(header)
        if header.type in _PROBES:
            return
        bssid = tally.bssid
        for address in (header.ta, header.ra):
            if address and address != bssid and not is_group(address):
                key = address, bssid
                if not (count := self._stations.get(key, 0)) and len(self._stations) == MAX_STATIONS:
                    self._forget_stations()
                self._stations[key], self._homes[address] = count + 1, bssid

    def _forget_stations(self) -> None:
        self._stations = self._busier_half(self._stations, int)
        self._homes = {address: self._homes[address] for address, _ in self._stations}

    def _busier_half(self, table: dict[_Key, _Entry], count: Callable[[_Entry], int]) -> dict[_Key, _Entry]:
        self.forgotten += len(table) // 2
        return busier_half(table, count)


def busier_half(table: Mapping[_Key, _Entry], count: Callable[[_Entry], int]) -> dict[_Key, _Entry]:
    """Among equals the newer stay, so that a newcomer has time to show that it is busy."""
    return {key: table[key] for key in sorted(table, key=lambda key: count(table[key]))[len(table) // 2 :]}


def _frames_and_airtime(networks: Networks) -> tuple[int, float]:
    return sum(each.frames for each in networks), sum(each.airtime_us for each in networks)


def cells_of(network: Network) -> tuple[str, ...]:
    return (
        network.bssid,
        str(network.channel or "-"),
        "-" if network.snr_db is None else f"{network.snr_db:.1f}",
        f"{network.stations:,}",
        f"{network.frames:,}",
        f"{network.airtime_share:.1%}",
        f"{network.retry_share:.1%}",
        "-" if network.ssid is None else f'"{network.ssid}"' if network.ssid else "hidden",
    )
