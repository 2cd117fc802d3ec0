"""Files as recorders write them, built from their published layouts."""

import bz2
import gzip
import io
import lzma
import struct
import tarfile
import zipfile
import zlib

import numpy as np

from streamrx.sources.stored import zstd

COMPRESSORS = {
    ".gz": lambda data: gzip.compress(data, 1, mtime=0),
    ".bz2": lambda data: bz2.compress(data, 1),
    ".xz": lambda data: lzma.compress(data, preset=0),
    ".zst": zstd.compress,
}


def tar(files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=tarfile.PAX_FORMAT) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return file.getvalue()


def iq_tar(data, rate, data_type="int16", channels=1, form="complex", writer="analyser"):
    header = f"""<?xml version="1.0" encoding="UTF-8"?>
<RS_IQ_TAR_FileFormat fileFormatVersion="2">
  <Name>{writer}</Name>
  <Clock unit="Hz">{rate:e}</Clock><Format>{form}</Format><DataType>{data_type}</DataType>
  <NumberOfChannels>{channels}</NumberOfChannels><DataFilename>a.{form}.{data_type}</DataFilename>
  <UserData><RohdeSchwarz><CenterFrequency unit="Hz">5.18e9</CenterFrequency></RohdeSchwarz></UserData>
</RS_IQ_TAR_FileFormat>"""
    return tar({"a.xml": header.encode(), f"a.{form}.{data_type}": data, "open_IqTar_xml_file.xslt": b"<x/>"})


def wv(data, rate, padding=700):
    markers = "".join(f"{n}:{n % 2};" for n in range(300))
    head = f"{{TYPE: SMU-WV, 77}}{{COMMENT: a: b}}{{MARKER LIST 1: {markers}}}\n{{CLOCK: {rate}}}"
    empty = b"{EMPTYTAG-%d:#%s}" % (padding + 1, b"}" * padding)
    return head.encode() + empty + b"{WAVEFORM-%d: #%s}" % (len(data) + 1, data)


def siq(data, rate, form="IQ-Int16", order="Little", length=1024):
    lines = f"RSASIQHT:{length},1 CenterFrequency:5180000000.00 SampleRate:{rate:.2f} NumberFormat:{form}"
    lines += f" DataEndian:{order} RecordUtcSec:001700000000.123456789 "
    return lines.replace(" ", "\r\n").encode().ljust(length) + data


def sdriq(data, rate, bits=16, time=1_700_000_000_123):
    head = struct.pack("<IQQII", round(rate), 5_180_000_000, time, bits, 0)
    return head + struct.pack("<I", zlib.crc32(head)) + data


def blue(data, rate, form="CI", head_order="<", data_order="<", start=512, detached=False):
    """With the frequency as a keyword of the extended header, which follows the samples."""
    orders = {"<": b"EEEI", ">": b"IEEE"}
    body = b"" if detached else bytes(start - 512) + data + bytes(-(start + len(data)) % 512)
    keyword = struct.pack(f"{head_order}ihbcd8s", 24, 16, 7, b"D", 5.18e9, b"RF_FREQ")
    numbers = detached, 0, 0, 1 + len(body) // 512, len(keyword), 0 if detached else start, len(data), 1000
    fixed = b"BLUE" + orders[head_order] + orders[data_order]
    fixed += struct.pack(f"{head_order}5i2di2shd", *numbers, form.encode(), 0, 631_152_000 + 1.7e9)
    adjunct = struct.pack(f"{head_order}ddi", 0.25, 1 / rate, 1)
    return fixed.ljust(256, b"\0") + adjunct.ljust(256, b"\0") + body + keyword


def spike_header(rate, form="Complex Short"):
    fields = {
        "CenterFrequency": 5.18e9,
        "SampleRate": rate,
        "DataType": form,
        "EpochNanos": 17 * 10**17,
    }
    body = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
    root = f'<SignalHoundIQFile Version="1.0">{body}</SignalHoundIQFile>'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}'.encode()


def pmt(value):
    """GNU Radio's serialisation."""
    match value:
        case bool():
            return bytes([not value])
        case str():
            return struct.pack(">BH", 2, len(value)) + value.encode()
        case int():
            return struct.pack(">BQ", 0x0B, value)
        case float():
            return struct.pack(">Bd", 4, value)
        case tuple():
            return struct.pack(">BI", 0x0C, len(value)) + b"".join(map(pmt, value))
    return b"".join(b"\x09\x07" + pmt(key) + pmt(each) for key, each in value.items()) + b"\x06"


def meta_header(size, time, rate=25e6, **extras):
    """Of a File Meta Sink, for a segment of `size` bytes of int16."""

    def main(length):
        return pmt({"strt": length, "bytes": size, "cplx": True, "type": 1, "rx_time": time, "rx_rate": rate})

    return main(len(main(0) + pmt(extras))) + pmt(extras)


def mat73(path, variables):
    """MATLAB stores a matrix transposed, and a complex number as a record."""
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            array = np.atleast_2d(value).T.copy()
            if array.dtype.kind == "c":
                array = array.view([("real", array.real.dtype), ("imag", array.real.dtype)])
            dataset = file.create_dataset(name, data=array, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("char" if array.dtype == np.uint16 else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def as_oldest_tar(packed):
    """With no "ustar" in its headers, and nothing after the last member, as instruments write them."""
    packed = bytearray(packed)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        members = archive.getmembers()
    for member in members:
        header = memoryview(packed)[member.offset_data - 512 : member.offset_data]
        header[257:], header[148:156] = bytes(255), b" " * 8
        header[148:156] = b"%06o\0 " % sum(header)
    return bytes(packed[: members[-1].offset_data + members[-1].size])


def matlab_bb(data, rate, samples, antennas=1, metadata=b""):
    start = b"BasebandVer1.0.0    " + struct.pack("<dIIdI", rate, 1, 1, 5.18e9, bool(metadata))
    return start + metadata + struct.pack("<BIII", 4, 4, samples, antennas) + data


def bbsignals(values, version, order, rows_a_block=700):
    """Of PicoScenes. `values` are (samples, antennas, 2)."""

    def laid(part):
        return (part if order == b"R" else part.swapaxes(0, 1)).tobytes()

    kind = b"C" + values.dtype.kind.upper().encode() + bytes([8 * values.itemsize])
    head = b"BBv%d\x02" % version + struct.pack("<qq", *values.shape[:2]) + kind
    if version == 2:
        return head + order + laid(values)
    blocks = np.split(values, range(rows_a_block, len(values), rows_a_block))
    return head + b"".join(order + struct.pack("<Q", len(each)) + laid(each) for each in blocks)
