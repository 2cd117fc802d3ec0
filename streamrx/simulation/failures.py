"""Failed packets: saved as `.npz`, and run again alone."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamrx.config.chip_file import TABLES, gathered, value_of
from streamrx.config.plugin_names import PluginName
from streamrx.config.sweep import LINK_OPTIONS, without_short_gi
from streamrx.errors import InputError
from streamrx.files.writing import drafting
from streamrx.outputs.vectors import save_vectors
from streamrx.simulation.blocks import blamed_on_receiver, score_packets
from streamrx.simulation.packets import Packet, draw_packet, through_front_end
from streamrx.simulation.point import Point, point_from, points_of
from streamrx.simulation.rates import ErrorRate
from streamrx.simulation.receiving import ending_programs, receive
from streamrx.stages.burst import Midambles, Observation

FORMAT, VERSION = "streamrx-packet", 5
_READABLE = (1, 2, 3, 4, VERSION)
"""Earlier versions lack some settings, whose defaults are what they had."""
SAVED_A_POINT = 10
FILE_PATTERN = "mcs*dB-*-*-*.npz"
_MAX_BYTES = 1 << 30


class SavedPacket(NamedTuple):
    point: Point
    number: int
    packet: Packet


def save_failures(rate: ErrorRate, folder: Path) -> list[Path]:
    """The point's first failures. A file's name follows from its content, so none replaces another."""
    point, paths = rate.point, []
    digest = hashlib.sha256(json.dumps(rate.settings).encode()).hexdigest()[:8]
    estimator = PluginName.parse(rate.estimator).path.rpartition(":")[2]
    for number in rate.failed[:SAVED_A_POINT]:
        packet = draw_packet(point.scenario, number)
        arrays: dict[str, Any] = {"samples": packet.samples}
        if not point.scenario.iq:
            seen = {name: array for name, array in vars(packet.observation).items() if array is not None}
            if "midambles" in seen:
                seen["midambles"], seen["midamble_variance"] = seen["midambles"]
            arrays = {"true_channel": packet.channel, "coded_bits": packet.bits, **seen}
        about = {"format": FORMAT, "version": VERSION, "packet": number, "settings": rate.settings}
        paths.append(folder / f"mcs{rate.mcs}-{rate.snr_db:g}dB-{estimator}-{digest}-{number}.npz")
        with drafting(paths[-1]) as draft:
            np.savez(draft, about=json.dumps(about), psdu=np.frombuffer(packet.psdu, np.uint8), **arrays)
    return paths


def load_packet(path: Path) -> SavedPacket:
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            if sum(member.file_size for member in arrays.zip.infolist()) > _MAX_BYTES:
                raise ValueError("too large")
            about = json.loads(str(arrays["about"]))
            if about["format"] != FORMAT:
                raise ValueError(about["format"])
            if about["version"] in _READABLE:
                point = point_from(about["settings"])
                return SavedPacket(
                    point, int(about["packet"]), _packet_from(arrays, point, int(about["packet"]))
                )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        MemoryError,
        RecursionError,
        zipfile.BadZipFile,
        zlib.error,
    ):
        raise InputError(f"{path} is not a packet from --save-failed, or is damaged") from None
    raise InputError(
        f"{path} has version {about['version']!r}, and this release reads up to {VERSION}: upgrade"
    )


def rerun(
    saved: SavedPacket, changes: Mapping[str, Any], vectors: Path | None = None
) -> list[dict[str, Any]]:
    """Decode a saved packet alone, with its own receiver but for the `changes`; lists are swept."""
    changes = without_short_gi(changes)
    if foreign := changes.keys() & LINK_OPTIONS:
        raise InputError(f"a saved packet is what it is: leave out {LINK_OPTIONS[min(foreign)].flag}")
    options = saved.point.options() | ({"schedule": "auto"} if "estimator" in changes else {})
    # Entries for a chip come after the stored ones, as they would after a file's.
    given = gathered(changes)
    tables = {name: [*options[name], *given[name]] for name in TABLES if name != "hardware"}
    points = points_of(
        options | given | changes | tables | {"hardware": given["hardware"] or options["hardware"]}
    )
    named = {command for point in points for command in point.receiver.commands.values()}
    if (stored := named - set(map(value_of, given["external"]))) and not changes.get("allow_external"):
        raise InputError(
            f"the packet was decoded by the program {min(stored)!r:.200}. If you trust it, add "
            "--allow-external. For our own stages, give --external '*=none'"
        )
    with ending_programs():
        if vectors:
            check_vectors_of(points)
            save_packet_vectors(points[0], saved.packet, saved.number, vectors)
        return [_outcome(point, saved) for point in points]


def check_vectors_of(points: Sequence[Point]) -> None:
    if len(points) > 1 or points[0].whole_packet or not points[0].scenario.is_ofdm:
        raise InputError("--vectors takes one point of the pipeline: give one SNR, and no other list")


def save_packet_vectors(point: Point, packet: Packet, number: int, folder: Path) -> None:
    """One that the front end has missed has none."""
    with blamed_on_receiver(point, f"packet {number}"):
        outcome = receive(point, [packet], vectors=True).outcome if packet.observation else None
    if outcome:
        save_vectors(outcome, number, folder)


def _outcome(point: Point, saved: SavedPacket) -> dict[str, Any]:
    packet, by_stage = saved.packet, None
    with blamed_on_receiver(point, f"packet {saved.number}"):
        (score,) = score_packets(point, [packet])
        if packet.bits is not None and (llr := receive(point, [packet], tapped=True).llr) is not None:
            posterior = llr + np.concatenate([np.zeros_like(llr[:1]), llr[:-1]])
            by_stage = ((posterior > 0) != packet.bits).reshape(len(llr), -1).sum(1).tolist()
    return {
        "packet": saved.number,
        "ok": not score.bit_errors,
        "bit_errors": score.bit_errors,
        "missed": score.missed,
        **({"rescued": True} if score.rescued else {}),
        "mse": None if point.scenario.iq else score.channel_error,
        "coded_bit_errors": by_stage,
        **point.settings(),
    }


def _packet_from(arrays: Mapping[str, Any], point: Point, number: int) -> Packet:
    scenario, place = point.scenario, point.scenario.place_of(number)

    def take(name: str, dtype: type, shape: tuple[int, ...]) -> Any:
        array = arrays[name]
        if array.dtype != dtype or array.shape != shape or not np.isfinite(array).all():
            raise ValueError(name)
        return np.ascontiguousarray(array)

    psdu = take("psdu", np.uint8, (scenario.length,)).tobytes()
    if scenario.iq:
        shape = scenario.antennas, arrays["samples"].size // scenario.antennas
        return through_front_end(scenario, psdu, take("samples", np.complex64, shape), place)
    format, antennas, symbols = scenario.ppdu.users[place].format, scenario.antennas, scenario.ppdu.symbols
    links = (antennas, format.space_time_streams, format.tones)
    observation = Observation(
        take("received", np.complex64, (symbols, antennas, format.tones)),
        take("channel", np.complex64, links),
        take("channel_variance", np.float32, links),
        take("noise", np.float32, (antennas, format.tones)),
    )
    if count := len(format.midambles_in(symbols)):
        channel, variance = (
            take("midambles", np.complex64, (count, *links)),
            take("midamble_variance", np.float32, (count, *links)),
        )
        observation = replace(observation, midambles=Midambles(channel, variance))
    times = symbols if len(arrays["true_channel"]) > 1 else 1
    bits = take("coded_bits", np.uint8, (symbols, format.streams, format.bits_per_point, format.tones))
    return Packet(psdu, observation, take("true_channel", np.complex64, (times, *links)), bits, place=place)
