"""The tables of containers: how each is recognised, and what reads it.

Some are known and not read. They are refused by name: taken for bare samples, they would only seem to hold
no frames.
"""

import re
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from streamrx.errors import InputError
from streamrx.files.documents import is_legible, is_text
from streamrx.sources.archives import Archive, chosen, is_tar, tar_archive, zip_archive
from streamrx.sources.base import Source
from streamrx.sources.feeds import SNIFFED_BYTES, FileFeed, StreamFeed, ended_early
from streamrx.sources.formats import gnuradio, instruments, sigmf, toolboxes, wav
from streamrx.sources.formats.headed import Parse, open_headed, open_headed_stream
from streamrx.sources.formats.matlab import open_variables
from streamrx.sources.formats.numpy_files import open_npy, open_npz
from streamrx.sources.formats.raw import open_raw
from streamrx.sources.formats.text import HEAD_BYTES, TextSource
from streamrx.sources.options import SourceOptions
from streamrx.sources.stored import COMPRESSIONS, CUT_OFF, WINDOW_TOO_LARGE, HeaderError, Stored, Unpacked

_MAX_LAYERS = 3

_AS_WAV = "Convert it with sox FILE out.wav, and give that the true --rate."
_EXPORT = "Export the samples from its program as CSV, .mat or SigMF."
_FOREIGN_PACKINGS = {
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive. Unpack it first: 7z x FILE",
    rb"Rar!\x1a\x07": "a RAR archive. Unpack it first: unrar x FILE",
    rb"\x04\x22\x4d\x18[\x40-\x7f]": "compressed with LZ4. Pipe it in: lz4 -dc FILE | streamrx decode -",
    rb"\x89LZO\0": "compressed with lzop. Pipe it in: lzop -dc FILE | streamrx decode -",
    rb"LZIP\x01": "compressed with lzip. Pipe it in: lzip -dc FILE | streamrx decode -",
    rb"\x5d\0\0.\0\xff{8}": "compressed with LZMA. Pipe it in: xz -dc FILE | streamrx decode -",
}
"""These are refused even with `--format`, which is then taken to be about their content."""
_FOREIGN = {
    rb"fLaC[\0\x80]": f"a FLAC file. {_AS_WAV}",
    rb"FORM....AIF[FC]": f"an AIFF file. {_AS_WAV}",
    rb"caff\0\x01": f"a Core Audio file. {_AS_WAV}",
    rb"riff\x2e\x91\xcf\x11": f"a Wave64 file. {_AS_WAV}",
    rb"\.snd\0\0": f"a Sun audio file. {_AS_WAV}",
    rb"TDSm.\0\0\0": "an NI TDMS file. Read it with npTDMS, and save the samples with numpy.save.",
    rb"\{TYPE: ?WV": "an R&S waveform of the older kind, for SMIQ or AMIQ. Export it as SMU-WV.",
    rb"<DataFile ": f"a Tektronix TIQ file. {_EXPORT}",
    rb"Tektronix RSA300 Data File": "a Tektronix R3F file, of real IF samples. Record .siq instead.",
    rb"DSFH..\0\0": f"an Aaronia RTSA file. {_EXPORT}",
    rb"ZIQ_[\0\x01]": "a SatDump ZIQ file. Record as cs16 or cf32 instead.",
    rb"AG[01][0-9].{4}[\x01-\x10]\0\0\0": f"a Keysight oscilloscope file. {_EXPORT}",
    rb"\x80[\x04\x05]\x95.{4}\0{4}|\x80[\x02\x03]c(numpy|torch)": (
        "a Python pickle, which could run code. Save the samples with numpy.save."
    ),
    rb"PAR1\x15|ARROW1\0\0": "a Parquet or Arrow table. Save the samples with numpy.save, or as CSV.",
    rb"\xd0\xcf\x11\xe0\xa1\xb1": "a spreadsheet or another office file. Save the samples as CSV.",
    rb"\x89PNG|%PDF-|\x7fELF\x02|\xff\xd8\xff.{3}(JFIF|Exif)": "not a recording. Name a file of IQ samples.",
}
_VITA = (
    "a stream of VITA-49 packets. Write their payloads to a file of bare samples, and decode that with "
    "--format and --rate."
)
_PACKETS_THAT_TELL, _FEWEST_WORDS = 4, 16
_UDP_AND_VITA = struct.Struct(">2xHH2xBxH")
_PACKET_CAPTURE = (
    rb"\xd4\xc3\xb2\xa1|\x4d\x3c\xb2\xa1|\xa1\xb2\xc3\xd4|\x0a\x0d\x0d\x0a.{4}(M<\+\x1a|\x1a\+<M)"
)


class Container(NamedTuple):
    signature: bytes | Callable[[bytes], bool]
    """A pattern for its first bytes, or a test of them."""
    open: Callable[[Stored, SourceOptions], Source]
    open_stream: Callable[[StreamFeed, SourceOptions], Source] | None = None
    suffix: str = ""
    """Identifies a file whose signature is damaged, so that it gets this reader's complaint."""

    def matches(self, head: bytes) -> bool:
        signature = self.signature
        return signature(head) if callable(signature) else bool(re.match(signature, head, re.DOTALL))


def open_stored(stored: Stored, options: SourceOptions, layers: int = 0, within: str = "") -> Source:
    """Open a finished file, or something `layers` deep in one. For `within`, see `Archive.within`."""
    if layers > _MAX_LAYERS:
        raise InputError(f"{stored.path} is packed over {_MAX_LAYERS} layers deep. Unpack it first.")
    try:
        if options.goes_by_headers and (source := _open_with_neighbour(stored, options)):
            return source
    except HeaderError as error:
        if not options.sample_type or _is_header(stored):
            raise
        source = open_stored(stored, replace(options, skip=0), layers, within)
        source.note(f"{error.fault}. Going by --format, and by --rate or else 20 MS/s.")
        headers = sigmf.metadata_beside(stored), *(header for header, _ in _headers_beside(stored))
        source.paths += tuple(header.path for header in headers if header)
        return source
    head = stored.read(0, HEAD_BYTES)
    if content := _unpacked(stored, head, options):
        return open_stored(content, options, layers + 1, within)
    if not head:
        raise _emptiness(stored)
    if not (name := _container_of(head, stored.name, stored.suffix, options)):
        if options.skip and not stored.read(options.skip, 1):
            raise InputError(f"--skip {options.skip} leaves nothing of {stored.name}: it counts bytes.")
        return open_raw(FileFeed(stored, start=options.skip or 0), options)
    if name not in _ARCHIVES:
        return CONTAINERS[name].open(stored, options)
    archive = _ARCHIVES[name](stored)._replace(within=within)
    source = _open_in(archive, options, layers + 1)
    if archive.is_cut_off:
        source.note(f"{archive.name} is cut off or damaged: reading what is there.")
    return source


def _open_in(archive: Archive, options: SourceOptions, layers: int) -> Source:
    if named := archive.member_named(options.recording or ""):
        name, options = named[0], replace(options, recording=named[1])
    elif options.skip is None and (source := _open_package(archive, options)):
        return source
    else:
        names = _recordings_in(archive)
        wanted = options.recording if len(names) > 1 else None  # With one, it may name something inside that.
        name = chosen(names, archive.name, wanted, within=archive.within)
    return open_stored(archive.members[name], options, layers, f"{archive.within}{name}/")


def open_stream(feed: StreamFeed, options: SourceOptions, may_wait: bool) -> Source:
    """A pipe or a growing file. If it `may_wait`, it looks at the first bytes."""
    suffix = feed.paths[0].suffix.lower()
    name = options.container or ("wav" if suffix == ".wav" else None)
    if options.skip != 0:
        feed.check_start = partial(_refuse_packed_stream, feed.name)
    if options.skip is not None:
        feed.skip(options.skip)
        name = None
    elif may_wait and not options.format:
        name = _container_of(feed.peek(SNIFFED_BYTES), feed.name, suffix, options)
    if name is None:
        return open_raw(feed, options)
    if name in CONTAINERS and (opener := CONTAINERS[name].open_stream):
        return opener(feed, options)
    raise _not_streamed(feed.name, name)


def _not_streamed(name: str, container: str) -> InputError:
    return InputError(f"{name} is a {container} file, which cannot be streamed. Name the finished file.")


def _refuse_packed_stream(name: str, head: bytes) -> None:
    for program, compression in COMPRESSIONS.items():
        if re.match(compression.signature, head, re.DOTALL):
            raise InputError(
                f"{name} is compressed. Name the finished file. Bare samples, text and WAV may also "
                f"be piped through {program} -dc first."
            )
    _refuse_foreign_packing(head, name)
    if container := _archive_of(head) or "mat" * CONTAINERS["mat"].matches(head):
        raise _not_streamed(name, container)


def _headed(signature: bytes | Callable[[bytes], bool], parse: Parse, suffix: str = "") -> Container:
    return Container(signature, partial(open_headed, parse), partial(open_headed_stream, parse), suffix)


def _open_text(stored: Stored, options: SourceOptions) -> Source:
    return TextSource(FileFeed(stored), stored.read(0, HEAD_BYTES), options)


def _open_text_stream(feed: StreamFeed, options: SourceOptions) -> Source:
    return TextSource(feed, feed.peek(HEAD_BYTES), options)


CONTAINERS = {
    "npy": Container(rb"\x93NUMPY", open_npy, suffix=".npy"),
    "mat": Container(rb"MATLAB |\x89HDF\r\n", open_variables, suffix=".mat"),
    "wav": _headed(wav.SIGNATURE, wav.parse_wav, ".wav"),
    "wv": _headed(rb"\{TYPE: ?[A-Z0-9]+-M?WV", instruments.parse_wv),
    "siq": _headed(rb"RSASIQHT:", instruments.parse_siq),
    "sdriq": _headed(instruments.is_sdriq, instruments.parse_sdriq, ".sdriq"),
    "BLUE": _headed(rb"BLUE(EEEI|IEEE){2}", instruments.parse_blue),
    "Spike": Container(rb"(\xef\xbb\xbf)?<\?xml[^>]*>\s*<SignalHoundIQFile", instruments.open_spike),
    "MATLAB baseband": Container(rb"BasebandVer[0-9]", partial(open_headed, toolboxes.parse_bb)),
    "PicoScenes": _headed(rb"BBv[23][\x01-\x06]", toolboxes.parse_bbsignals),
    "GNU Radio": Container(gnuradio.is_header, gnuradio.open_meta_file, gnuradio.open_meta_stream),
    "text": Container(lambda _: False, _open_text, _open_text_stream),
}
"""Text has no signature, and is what remains legible."""
_ARCHIVES = {"tar": tar_archive, "zip": zip_archive}
_HEADERS_BESIDE = (
    (r"\Z", ".hdr", "GNU Radio"),
    (r"\.siqd\Z", ".siqh", "siq"),
    (r"\.det\Z", ".tmp", "BLUE"),
    (r"\.det\Z", ".prm", "BLUE"),
    (r"\.iq\Z", ".xml", "Spike"),
    (instruments.SPIKE_SLICE, ".xml", "Spike"),
)
"""The end of a data file's name, what its header's name has there, and the header's container."""


def _container_of(head: bytes, name: str, suffix: str, options: SourceOptions) -> str | None:
    """The container's name, from the content, `--format` or else the suffix. None for bare samples."""
    if archive := _archive_of(head):
        return archive
    if options.container or options.skip is not None:
        return options.container
    if signed := next((key for key, container in CONTAINERS.items() if container.matches(head)), None):
        return signed
    if suffix == sigmf.ARCHIVE or (suffix == ".tar" and not options.format):
        return "tar"
    _refuse_foreign_packing(head, name)
    if options.sample_type:
        return None
    _refuse_foreign(head, name, suffix)
    if suffix and (named := next((key for key, each in CONTAINERS.items() if each.suffix == suffix), None)):
        return named
    is_named_text = suffix in (".csv", ".tsv", ".txt") and is_legible(head, strays=0.005)
    return "text" if is_named_text or is_text(head) else None


def _archive_of(head: bytes) -> str | None:
    return "tar" if is_tar(head) else "zip" if re.match(rb"PK\x03\x04|PK\x05\x06\0{16}", head) else None


def _unpacked(stored: Stored, head: bytes, options: SourceOptions) -> Stored | None:
    """Its content, if it is compressed. Bare samples may begin as if they were, but do not unpack."""
    for compression in COMPRESSIONS.values():
        if re.match(compression.signature, head, re.DOTALL):
            content = Unpacked(stored, compression.unpack)
            return (
                content
                if content.read(0, 1) or content.trouble == WINDOW_TOO_LARGE or not options.sample_type
                else None
            )
    return None


def _emptiness(stored: Stored) -> InputError:
    if stored.trouble == WINDOW_TOO_LARGE:
        return ended_early(stored)
    if trouble := stored.trouble:
        what = trouble if trouble == CUT_OFF else f"damaged ({trouble})"
        return InputError(f"{stored.name} is compressed, and {what} before its first sample. Copy it again.")
    advice = "" if stored.is_packed else ", or give --follow to wait for it"
    return InputError(f"{stored.name} is empty. Check the program that wrote it{advice}.")


def _open_with_neighbour(stored: Stored, options: SourceOptions) -> Source | None:
    """None unless it is one of two files that belong together, as a header and its samples do."""
    if _is_header(stored):
        return sigmf.open_sigmf(stored, options)
    if metadata := sigmf.metadata_beside(stored):
        return sigmf.open_sigmf(metadata, options)
    for header, name in _headers_beside(stored):
        if CONTAINERS[name].matches(header.read(0, HEAD_BYTES)):
            if name == "Spike":
                return instruments.open_spike(header, options, stored)
            return CONTAINERS[name].open(header, options)
    return None


def _headers_beside(data: Stored) -> Iterator[tuple[Stored, str]]:
    """The files that are named as its header would be, each with its container."""
    for end, instead, name in _HEADERS_BESIDE:
        filename, count = re.subn(end, instead, data.filename)
        if count and (header := data.beside(filename)):
            yield header, name


def _is_header(stored: Stored) -> bool:
    return stored.suffix in (sigmf.META, sigmf.COLLECTION)


def _open_package(archive: Archive, options: SourceOptions) -> Source | None:
    """None unless the archive is itself a format of recording: SigMF, iq.tar or .npz."""
    if "[Content_Types].xml" in archive.members or "mimetype" in archive.members:
        raise InputError(f"{archive.name} is a spreadsheet or another office file. Save the samples as CSV.")
    source = (
        sigmf.open_archive(archive, options)
        or instruments.open_iq_tar(archive, options)
        or open_npz(archive, options)
    )
    if not source and archive.ending_in(sigmf.DATA) and archive.is_cut_off and not options.recording:
        raise InputError(
            f"{archive.name} is cut off before its SigMF metadata. Copy it again, or read the bare samples "
            f"with --recording {archive.within}{archive.ending_in(sigmf.DATA)[0]:.100} and their --rate."
        )
    return source


def _recordings_in(archive: Archive) -> list[str]:
    """Its members, less the headers that belong to others."""
    headers = {
        re.sub(end, instead, name)
        for name in archive.members
        for end, instead, _ in _HEADERS_BESIDE
        if re.search(end, name)
    }
    return [name for name in archive.members if name not in headers]


def _refuse_foreign_packing(head: bytes, name: str) -> None:
    for signature, what in _FOREIGN_PACKINGS.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{name} is {what}")
    if not re.match(_PACKET_CAPTURE, head, re.DOTALL):
        return
    if (port := _port_of_vita(head)) is None:
        raise InputError(f"{name} is a packet capture, which streamrx does not read. Open it in Wireshark.")
    raise InputError(
        f"{name} is a packet capture of VITA-49. Pipe its payloads in, with their --format and --rate: "
        f"tshark -r FILE -d udp.port=={port},vrt -T fields -e vrt.data | xxd -r -p | streamrx decode -"
    )


def _port_of_vita(head: bytes) -> int | None:
    """Where the UDP datagrams go whose first word gives their own length, whatever they lie in."""
    ports: Counter[int] = Counter()
    for at in range(len(head) - _UDP_AND_VITA.size):
        port, length, kind, words = _UDP_AND_VITA.unpack_from(head, at)
        ports[port] += length == 8 + 4 * words and words > _FEWEST_WORDS and kind >> 4 < 4
    return next((port for port, count in ports.most_common(1) if count > 1), None)


def _refuse_foreign(head: bytes, name: str, suffix: str) -> None:
    """Raises `InputError`, with the container's name and a way round it."""
    for signature, what in _FOREIGN.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{name} is {what}")
    if suffix == ".sdf" and head.startswith(b"B\0"):
        raise InputError(f"{name} is a Keysight SDF file. {_EXPORT}")
    if (
        head.startswith(b"VRLP")
        or suffix in (".vrt", ".v49", ".vita49")
        or any(_is_vita(head, order) for order in "><")
    ):
        raise InputError(f"{name} is {_VITA}")


def _is_vita(head: bytes, order: str) -> bool:
    """Whether each header word leads to the next, and the packets of each stream count up."""
    position, counted = 0, 0
    last_counts: dict[tuple[int, bytes], int] = {}
    while position + 8 <= len(head) and counted < _PACKETS_THAT_TELL:
        (word,) = struct.unpack_from(f"{order}I", head, position)
        kind, count, words = word >> 28, word >> 16 & 0xF, word & 0xFFFF
        stream = kind, head[position + 4 : position + 8] if kind not in (0, 2) else b""
        if kind > 7 or words < 3 or (count - last_counts.get(stream, count - 1)) % 16 != 1:
            return False
        counted += stream in last_counts
        last_counts[stream] = count
        position += 4 * words
    return counted == _PACKETS_THAT_TELL
