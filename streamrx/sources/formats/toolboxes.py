"""The baseband files of MATLAB's Communications Toolbox, and of PicoScenes."""

import math
import struct

from streamrx.errors import InputError
from streamrx.sources.facts import frequency
from streamrx.sources.feeds import Extent
from streamrx.sources.formats.headed import Statement, damaged_header, planes_of
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SAMPLE_TYPES, find_sample_type
from streamrx.sources.stored import Stored
from streamrx.stages.limits import MAX_ANTENNAS

_BB_START = struct.Struct("<20xdII")
"""The sample rate, and the shape of the centre frequencies that follow."""
_BB_SHAPE = struct.Struct("<II")
_BB_BEFORE_SHAPE = 9
"""The bytes from the centre frequencies to the samples' shape, if there is no metadata."""
_MAX_BB_HEADER_BYTES = 1 << 18
_BB_TYPES = {4: SAMPLE_TYPES["ci16_le"], 16: SAMPLE_TYPES["cf64_le"]}
"""By a sample's size. The other sizes may be of several types."""
_BLOCK = struct.Struct("<cQ")
_MAX_BLOCKS = 1 << 20
_KINDS = {b"I": "i", b"U": "u", b"F": "f", b"D": "f"}


def parse_bb(stored: Stored, options: SourceOptions) -> Statement:
    """Of `comm.BasebandFileWriter`, whose layout is not published.

    The user's metadata lies in the middle of the header. That ends with the shape of the samples, which is
    known by being just what the rest of the file holds.
    """
    head = stored.read(0, _MAX_BB_HEADER_BYTES)
    try:
        rate, rows, columns = _BB_START.unpack_from(head)
        (centre_hz,) = struct.unpack_from("<d", head, _BB_START.size)
        earliest = _BB_START.size + 8 * rows * columns + _BB_BEFORE_SHAPE
        shapes = [(earliest, *_BB_SHAPE.unpack_from(head, earliest))]
    except struct.error:
        raise damaged_header(stored.name, "it is too short") from None
    shapes += (
        (at, *_BB_SHAPE.unpack_from(head, at)) for at in range(earliest + 1, len(head) - _BB_SHAPE.size)
    )
    for at, samples, antennas in shapes:
        if samples and 1 <= antennas <= MAX_ANTENNAS:
            size = (stored.size - at - _BB_SHAPE.size) / (samples * antennas)
            if size in (2, 4, 8, 16):
                return Statement(
                    _BB_TYPES.get(int(size)), rate, at + _BB_SHAPE.size, None, antennas, frequency(centre_hz)
                )
    if any(head[earliest - _BB_BEFORE_SHAPE :][:4]):
        raise InputError(
            f"{stored.name} is a MATLAB baseband file whose samples cannot be found: it may be cut off. "
            "Read it with comm.BasebandFileReader, and save the samples as .mat."
        )
    note = f"{stored.name} is not as long as its header says: reading what is there."
    return Statement(
        None, rate, earliest + _BB_SHAPE.size, None, shapes[0][2], frequency(centre_hz), note=note
    )


def parse_bbsignals(stored: Stored, options: SourceOptions) -> Statement:
    """A matrix (samples, antennas), by rows or by columns. Version 3 cuts it into blocks. It has no rate."""
    head = stored.read(0, 64)
    try:
        axes = head[4]
        samples, *others, form, kind, bits, order = struct.unpack_from(f"<{max(axes, 1)}qccBc", head, 5)
    except (IndexError, struct.error):
        raise damaged_header(stored.name, "it is too short") from None
    sample_type = find_sample_type(f"c{_KINDS.get(kind)}{bits}") if form == b"C" else None
    antennas, offset = math.prod(others), 9 + 8 * axes
    if not (sample_type and 1 <= antennas <= MAX_ANTENNAS):
        return Statement(
            sample_type or "has samples that are real, or of a rare type", None, offset, None, antennas
        )
    if head[3:4] == b"3":
        planes = _blocks_of(stored, offset - 1, sample_type.size, antennas)
    else:
        planes = (
            planes_of(offset, samples * sample_type.size, antennas) if order == b"C" and samples > 0 else []
        )
    return Statement(sample_type, None, offset, antennas=antennas, planes=planes)


def _blocks_of(stored: Stored, position: int, sample_bytes: int, antennas: int) -> list[list[Extent]]:
    """Each block begins with its order and its rows."""
    by_rows: list[Extent] = []
    by_columns: list[list[Extent]] = [[] for _ in range(antennas)]
    with stored.open() as file:
        while position + _BLOCK.size <= stored.size and len(by_rows) + len(by_columns[0]) < _MAX_BLOCKS:
            file.seek(position)
            order, rows = _BLOCK.unpack(file.read(_BLOCK.size).ljust(_BLOCK.size, b"\0"))
            position, size = position + _BLOCK.size, rows * sample_bytes
            if order not in b"RC":
                raise damaged_header(stored.name, "it is that of a later block")
            if order == b"R" or antennas == 1:
                by_rows.append(Extent(position, size * antennas))
            else:
                for n, extents in enumerate(by_columns):
                    extents.append(Extent(position + n * size, size))
            position += size * antennas
    if by_rows and by_columns[0]:
        raise InputError(f"{stored.name} has blocks both by rows and by columns. Save it again in one order.")
    if position + _BLOCK.size <= stored.size:
        raise InputError(
            f"{stored.name} is over the limit of {_MAX_BLOCKS:,} blocks. Save it in larger ones."
        )
    return by_columns if by_columns[0] else [by_rows]
