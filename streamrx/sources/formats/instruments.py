"""The headers of instruments' files: Rohde & Schwarz, Tektronix, SDRangel, X-Midas BLUE and Signal Hound.

The sigmf package's converter reads BLUE. It takes paths, trusts the lengths in a file, and would copy or hash
its samples. So it gets a bounded copy of the header alone, and the samples are read in place.
"""

import logging
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from streamrx.config.input import MAX_RATE
from streamrx.errors import InputError
from streamrx.files.scratch import scratch_folder
from streamrx.sources.archives import Archive
from streamrx.sources.base import Source
from streamrx.sources.facts import frequency, nanoseconds_of, rate_of_period, unix_time_ns
from streamrx.sources.feeds import FileFeed, JoinedFeed
from streamrx.sources.formats.headed import (
    Statement,
    StreamHead,
    damaged_header,
    open_feed,
    open_stated,
    planes_of,
)
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SAMPLE_TYPES, find_sample_type
from streamrx.sources.stored import Stored

_MAX_XML_BYTES = 4 << 20
_PLANAR_WRITER = "Python iq.tar Writer"
"""RsWaveform, which puts one channel after the other, where the format's description interleaves them."""
_SPIKE_TYPES = {"Complex Short": "ci16_le", "Complex Float": "cf32_le"}
SPIKE_SLICE, _MOST_SLICES = r"_([0-9]{1,3})-[0-9]{1,4}s\.iq\Z", 1000
_WV_TAG = re.compile(rb"\s*\{([^:{}]{1,60}?)(?:-([0-9]{1,15}))?: ?")
_WV_TEXT_BYTES, _MAX_WV_TAGS = 512, 1000
_MAX_SIQ_HEADER_BYTES = 1 << 16
_SIQ_TYPES = {"IQ-Int16": "ci16", "IQ-Int32": "ci32", "IQ-Single": "cf32"}
_SDRIQ = struct.Struct("<IQQI4xI")
"""Rate, frequency, time, bits a component, and the CRC-32 of all before it."""

_BLUE_BLOCK_BYTES = 512
_MAX_KEYWORD_BYTES = 1 << 20
_FROM_1950_TO_1970 = 631_152_000
"""Seconds."""


def open_iq_tar(archive: Archive, options: SourceOptions) -> Source | None:
    """None unless the archive is an iq.tar. Its date is local time, with no zone, and so is not used."""
    for name in archive.ending_in(".xml")[:4]:
        header = archive.members[name]
        if b"<RS_IQ_TAR_FileFormat" in (text := header.read(0, _MAX_XML_BYTES)):
            return open_stated(_parse_iq_tar(text, header, archive), header, options)
    return None


def _parse_iq_tar(text: bytes, header: Stored, archive: Archive) -> Statement:
    with _xml_fields(text, header.name) as fields:
        rate, antennas = float(fields["Clock"]), int(fields.get("NumberOfChannels", 1))
        form, data_type, filename = fields["Format"], fields["DataType"], fields["DataFilename"]
    sample_type = find_sample_type(data_type) if form == "complex" else None
    # The tar may spell the name in another encoding.
    others = [each for each in archive.members.values() if each.suffix not in (".xml", ".xslt")]
    data = others[0] if len(others) == 1 else header.needed_beside(filename)
    is_planar = fields.get("Name") == _PLANAR_WRITER and antennas > 0
    return Statement(
        sample_type or f"has {form!r:.20} samples of {data_type!r:.20}",
        rate,
        antennas=antennas,
        centre_hz=frequency(fields.get("CenterFrequency")),
        data=data,
        planes=planes_of(0, data.size // antennas, antennas) if is_planar else (),
    )


@contextmanager
def _xml_fields(text: bytes, name: str) -> Iterator[dict[str, str]]:
    """The first text under each tag. A field that is missing or no number is reported as damage."""
    try:
        if b"<!ENTITY" in text:  # They can blow a short text up.
            raise ValueError("it defines entities")
        elements = reversed([*ElementTree.fromstring(text).iter()])
        yield {each.tag.rpartition("}")[2]: (each.text or "").strip() for each in elements}
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        how = f"it lacks {error}" if isinstance(error, KeyError) else f"{error!s:.100}"
        raise damaged_header(name, how) from None


def parse_wv(stored: Stored, options: SourceOptions) -> Statement:
    """Tags are `{NAME: text}` or, with a length that counts the hash, `{NAME-LENGTH:#bytes}`."""
    position, texts = 0, dict[bytes, bytes]()
    for _ in range(_MAX_WV_TAGS):
        if not (tag := _WV_TAG.match(stored.read(position, _WV_TEXT_BYTES))):
            break
        position += tag.end()
        if tag[1] == b"WWAVEFORM":
            raise InputError(f"{stored.name} is an encrypted R&S waveform. Export it without encryption.")
        if tag[1] == b"WAVEFORM" and tag[2]:
            rate = _number(texts.get(b"CLOCK"), stored.name, "CLOCK")
            return Statement(SAMPLE_TYPES["ci16_le"], rate, position + 1, int(tag[2]) - 1)
        if tag[2]:
            position += int(tag[2]) + 1
            continue
        # Lists of markers can be long.
        while (piece := stored.read(position, _WV_TEXT_BYTES)) and b"}" not in piece and position < 1 << 20:
            position += len(piece)
        texts[tag[1]] = text = piece.partition(b"}")[0]
        position += len(text) + 1
    raise damaged_header(stored.name, "it has no WAVEFORM tag")


def parse_siq(stored: Stored, options: SourceOptions) -> Statement:
    """Lines of `Name:value`. The first gives the header's length. A .siqh has its samples beside it."""
    if not (first := re.match(rb"RSASIQHT: ?([0-9]{1,9}),", stored.read(0, 32))):
        raise damaged_header(stored.name, "it does not give its own length")
    offset, data = int(first[1]), None
    text = stored.read(0, min(offset, _MAX_SIQ_HEADER_BYTES)).decode("latin-1")
    fields = {key.strip(): value.strip() for key, value in re.findall(r"(?m)^([^:\r\n]+):(.*)$", text)}
    if stored.suffix == ".siqh":
        offset, data = 0, stored.needed_beside(f"{stored.stem}.siqd")
    form, order = fields.get("NumberFormat", ""), "_be" if fields.get("DataEndian") == "Big" else "_le"
    time = re.fullmatch(r"([0-9]{1,12})\.([0-9]{1,9})", fields.get("RecordUtcSec", ""))
    return Statement(
        SAMPLE_TYPES.get(_SIQ_TYPES.get(form, "") + order) or f"has the NumberFormat {form!r:.30}",
        _number(fields.get("SampleRate"), stored.name, "SampleRate"),
        offset,
        centre_hz=frequency(fields.get("CenterFrequency")),
        epoch_ns=unix_time_ns(int(time[1] + time[2].ljust(9, "0"))) if time else None,
        data=data,
    )


def is_sdriq(head: bytes) -> bool:
    if len(head) < _SDRIQ.size:
        return False
    *_, bits, check = _SDRIQ.unpack_from(head)
    return bits in (16, 24) and check == zlib.crc32(head[: _SDRIQ.size - 4])


def parse_sdriq(stored: Stored, options: SourceOptions) -> Statement:
    """24 bits are stored in 32. The time is in milliseconds, but was in seconds before SDRangel 6.16.2."""
    head = stored.read(0, _SDRIQ.size).ljust(_SDRIQ.size, b"\0")
    rate, centre_hz, time, bits, _ = _SDRIQ.unpack(head)
    sample_type = SAMPLE_TYPES["ci32_le" if bits == 24 else "ci16_le"]
    if not is_sdriq(head):
        note = f"The header of {stored.name} is damaged, or older than SDRangel 4.2.1: taking it for samples."
        return Statement(sample_type, None, note=note)
    return Statement(
        sample_type,
        rate,
        _SDRIQ.size,
        centre_hz=frequency(centre_hz),
        epoch_ns=unix_time_ns(time * 10**6) or unix_time_ns(time * 10**9),
    )


def _number(text: str | bytes | None, name: str, key: str) -> float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        raise damaged_header(name, f"its {key} is not a number") from None


def parse_blue(stored: Stored, options: SourceOptions) -> Statement:
    """Type 1000 is a row of samples. Type 2000 is the same, cut into frames."""
    from sigmf.convert import blue

    head = stored.read(0, _BLUE_BLOCK_BYTES)
    with _converting(stored) as folder:
        # The converter reads the header in the byte order of the data, which may differ.
        (copy := folder / "header").write_bytes(head[:8] + head[4:8] + head[12:])
        fixed, adjunct = blue.read_hcb(copy)
        stated = blue.blue_to_sigmf_type_str(fixed | {"data_rep": head[8:12].decode()})
        offset, size = int(fixed["data_start"]), int(fixed["data_size"])
        rate = rate_of_period(adjunct["xdelta"]) if "xdelta" in adjunct else None
        fraction = adjunct.get("xstart", 0.0) + float(fixed["keywords"].get("TC_PREC", 0))
    keywords = fixed["keywords"] | dict(_extended_keywords(stored, fixed))
    if fixed["type"] // 1000 not in (1, 2):
        raise InputError(f"{stored.name} is a BLUE file of type {fixed['type']}. Export it as type 1000.")
    return Statement(
        SAMPLE_TYPES.get(stated) or f"has samples of the BLUE format {fixed['format']}",
        rate,
        offset,
        size or None,  # A recorder that was killed has left it at zero.
        centre_hz=frequency(keywords.get("RF_FREQ")),
        epoch_ns=unix_time_ns(nanoseconds_of(fixed["timecode"] - _FROM_1950_TO_1970, fraction)),
        data=stored.needed_beside(f"{stored.stem}.det") if fixed["detached"] else None,
    )


def _extended_keywords(stored: Stored, fixed: dict[str, Any]) -> Iterator[tuple[str, float | bytes]]:
    """The keywords that are doubles or text. The converter would read them in this machine's byte order.

    A keyword has its total length, its length without the value, its name's length, a type, the value and
    the name. Keywords follow the samples, so a stream lacks them.
    """
    start, size = fixed["ext_start"] * _BLUE_BLOCK_BYTES, min(fixed["ext_size"], _MAX_KEYWORD_BYTES)
    if start <= 0 or size <= 0 or isinstance(stored, StreamHead):
        return
    data, position, order = stored.read(start, size), 0, ">" if fixed["head_rep"] == "IEEE" else "<"
    while position + 8 <= len(data):
        length, besides_value, name_bytes, kind = struct.unpack_from(f"{order}ihBc", data, position)
        if not 8 <= besides_value <= length:
            return
        end = position + 8 + length - besides_value
        value, name = data[position + 8 : end], data[end : end + name_bytes].decode("latin-1")
        if kind == b"A":
            yield name, value.rstrip(b"\0")
        elif kind == b"D" and len(value) == 8:
            yield name, struct.unpack(f"{order}d", value)[0]
        position += length


def open_spike(stored: Stored, options: SourceOptions, data: Stored | None = None) -> Source:
    """An XML file, with the samples beside it: in a .iq file, or in slices like `NAME_0-1s.iq`."""
    with _xml_fields(stored.read(0, _MAX_XML_BYTES), stored.name) as fields:
        form, rate = fields["DataType"], float(fields["SampleRate"])
        epoch_ns = unix_time_ns(int(fields.get("EpochNanos") or 0))
    sample_type = SAMPLE_TYPES.get(_SPIKE_TYPES.get(form, "")) or f"has samples of {form!r:.30}"
    stated = Statement(
        sample_type, rate, centre_hz=frequency(fields.get("CenterFrequency")), epoch_ns=epoch_ns
    )
    if data := data or stored.beside(f"{stored.stem}.iq"):
        second = re.search(SPIKE_SLICE, data.filename) if data.stem != stored.stem else None
        epoch_ns = epoch_ns and epoch_ns + 10**9 * int(second[1] if second else 0)
        return open_stated(stated._replace(data=data, epoch_ns=epoch_ns), stored, options)
    named = ((n, stored.beside(f"{stored.stem}_{n}-{n + 1}s.iq")) for n in range(_MOST_SLICES))
    slices = {n: each for n, each in named if each} or {0: stored.needed_beside(f"{stored.stem}.iq")}
    size = getattr(options.sample_type or sample_type, "size", 0)
    a_second = size * round(rate) if 0 < rate <= MAX_RATE else 0
    missing = (a_second * (n - before - 1) for before, n in pairwise([min(slices) - 1, *slices]))
    feed = JoinedFeed(stored.name, list(zip(map(FileFeed, slices.values()), missing, strict=True)))
    source = open_feed(
        feed, stated._replace(epoch_ns=epoch_ns and epoch_ns + 10**9 * min(slices)), stored.name, options
    )
    source.paths += (stored.path,)
    return source


@contextmanager
def _converting(stored: Stored) -> Iterator[Path]:
    """Yields a folder for the copy. What the converter logs is about that copy, and is held back."""

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return Path(record.pathname).parent.name != "convert"

    with scratch_folder() as folder:
        logging.getLogger().addFilter(is_from_elsewhere)
        try:
            yield folder
        except InputError:
            raise
        except Exception as error:
            raise damaged_header(stored.name, f"{str(error)!r:.150}".strip("'\"")) from None
        finally:
            logging.getLogger().removeFilter(is_from_elsewhere)
