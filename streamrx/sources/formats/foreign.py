"""Containers that are known and not read. Taken for bare samples, they would only seem to hold no frames."""

import re
import struct

from streamrx.errors import InputError

_AS_WAV = "Convert it with sox FILE out.wav, and give that the true --rate."
_EXPORT = "Export the samples from its program as CSV, .mat or SigMF."
_SIGNED = {
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive. Unpack it first: 7z x FILE",
    rb"Rar!\x1a\x07": "a RAR archive. Unpack it first: unrar x FILE",
    rb"\x04\x22\x4d\x18[\x40-\x7f]": "compressed with LZ4. Pipe it in: lz4 -dc FILE | streamrx decode -",
    rb"\x89LZO\0": "compressed with lzop. Pipe it in: lzop -dc FILE | streamrx decode -",
    rb"LZIP\x01": "compressed with lzip. Pipe it in: lzip -dc FILE | streamrx decode -",
    rb"\x5d\0\0.\0\xff{8}": "compressed with LZMA. Pipe it in: xz -dc FILE | streamrx decode -",
    rb"\xd4\xc3\xb2\xa1|\x4d\x3c\xb2\xa1|\xa1\xb2\xc3\xd4|\x0a\x0d\x0d\x0a": (
        "a packet capture, not IQ samples. Open it in Wireshark."
    ),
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
_PACKETS_THAT_TELL = 4


def refuse_foreign(head: bytes, name: str, suffix: str) -> None:
    """Raises `InputError`, with the container's name and a way round it."""
    for signature, what in _SIGNED.items():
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
