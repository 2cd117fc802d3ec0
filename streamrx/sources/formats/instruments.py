"""The headers of instruments' files: Rohde & Schwarz, Tektronix, SDRangel, X-Midas BLUE and Signal Hound.

The sigmf package's converters read the last two. They take paths, trust the lengths in a file, and would copy
or hash its samples. So they get a bounded copy of the header alone, and the samples are read in place.
"""

import logging
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from streamrx.errors import InputError
from streamrx.files.scratch import scratch_folder
from streamrx.sources.archives import Archive
from streamrx.sources.base import Source
from streamrx.sources.facts import frequency, iso_time_ns, nanoseconds_of, rate_of_period, unix_time_ns
from streamrx.sources.formats.headed import Statement, StreamHead, damaged_header, open_stated
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SAMPLE_TYPES, find_sample_type
from streamrx.sources.stored import Stored

_MAX_XML_BYTES = 4 << 20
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
            return open_stated(_parse_iq_tar(text, header), header, options)
    return None


def _parse_iq_tar(text: bytes, header: Stored) -> Statement:
    try:
        if b"<!ENTITY" in text:  # They can blow a short text up.
            raise ValueError("it defines entities")
        root = ElementTree.fromstring(text)
        fields = {each.tag.rpartition("}")[2]: (each.text or "").strip() for each in reversed([*root.iter()])}
        rate, antennas = float(fields["Clock"]), int(fields.get("NumberOfChannels", 1))
        form, data_type, filename = fields["Format"], fields["DataType"], fields["DataFilename"]
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        how = f"it lacks {error}" if isinstance(error, KeyError) else f"{error!s:.100}"
        raise damaged_header(header.name, how) from None
    sample_type = find_sample_type(data_type) if form == "complex" else None
    return Statement(
        sample_type or f"has {form!r:.20} samples of {data_type!r:.20}",
        rate,
        antennas=antennas,
        centre_hz=frequency(fields.get("CenterFrequency")),
        data=header.needed_beside(filename),
    )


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


def parse_spike(stored: Stored, options: SourceOptions) -> Statement:
    """An XML file, with the samples in a .iq file beside it."""
    from sigmf.convert.signalhound import signalhound_to_sigmf

    data = stored.needed_beside(f"{stored.stem}.iq")
    with _converting(stored) as folder:
        (folder / "copy.xml").write_bytes(stored.read(0, _MAX_KEYWORD_BYTES))
        (folder / "copy.iq").write_bytes(bytes(4))
        converted = signalhound_to_sigmf(folder / "copy.xml")
        fields, capture = converted.get_global_info(), converted.get_captures()[0]
    return Statement(
        SAMPLE_TYPES[fields["core:datatype"]],
        fields["core:sample_rate"],
        centre_hz=frequency(capture.get("core:frequency")),
        epoch_ns=iso_time_ns(capture.get("core:datetime")),
        data=data,
    )


@contextmanager
def _converting(stored: Stored) -> Iterator[Path]:
    """Yields a folder for the copy. What the converters log is about that copy, and is held back."""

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
