"""Bare binary samples: I then Q, antennas interleaved; and which sample type a run of bytes has.

Radio samples are locally Gaussian. Read with the right type they cost a few bits each to describe; read
with a wrong one they look like random bytes, or worse. So the type with the shortest description wins,
whatever the signal, its rate and its scale.
"""

import re
from collections.abc import Iterator
from itertools import chain, groupby
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.files.documents import is_text
from streamrx.sources.base import CHUNK_SAMPLES, Chunk, Dataset, Samples, Source, blank
from streamrx.sources.facts import frequency, iso_time_ns
from streamrx.sources.feeds import BLOCK_BYTES, ByteBlock, FedSource, Feed, FileFeed
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SAMPLE_TYPES, Converter, SampleType, find_sample_type
from streamrx.sources.stored import StoredFile

_LONGEST_SAMPLE = 16
_FIRST_BLOCKS, _PEAK_STRIDE = 8, 7
_ENOUGH_BLOCKS = 32
_MAX_HELD_BYTES = 32 << 20
_GQRX_NAME = re.compile(r"gqrx_([0-9]{8})_([0-9]{6})_([0-9]{1,13})_([0-9]{1,10})_fc")
"""The date and the time in UTC, the frequency and the rate."""

_SCORED_BLOCK_BYTES = 512
_MAX_SCORED_BLOCKS = 128
_MARGIN = 0.25  # bits a byte
_LIKELIEST = ("ci16_le", "cf32_le", "ci8", "cu8", "cf64_le", "ci16_be", "cf32_be", "cf64_be")
_CANDIDATES = [SAMPLE_TYPES[name] for name in dict.fromkeys((*_LIKELIEST, *SAMPLE_TYPES))]


def open_raw(feed: Feed, options: SourceOptions) -> Source:
    """Bare samples say nothing of themselves, but gqrx says it in their file's name."""
    if not (named := _GQRX_NAME.search(feed.filename)):
        return _BareSource(feed, options)
    source = RawSource(feed, options.sample_type or SAMPLE_TYPES["cf32_le"], options.channels or 1)
    source.epoch_ns, source.centre_hz = iso_time_ns(f"{named[1]}T{named[2]}"), frequency(named[3])
    options.settle_rate_if_stated(source, f"the name of {feed.name}", float(named[4]))
    return source


class RawSource(FedSource):
    """Without a `sample_type` it infers one: now for a file, from the first bytes for a stream."""

    def __init__(
        self, feed: Feed, sample_type: SampleType | None, antennas: int = 1, sample_rate: float = 20e6
    ) -> None:
        super().__init__(feed)
        self.antennas, self.sample_rate = antennas, sample_rate
        self._excerpt = b"" if sample_type else feed.excerpt()
        self.sample_type = sample_type or (None if feed.live else self._infer_for_file())
        if self.sample_type and feed.size is not None:
            self.total_samples = feed.size // (self.sample_type.size * antennas)
            self.span = (feed.size + feed.lost_bytes) // (self.sample_type.size * antennas)

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        blocks = self._blocks(stop)
        if self.sample_type is None:
            held = self._hold_until_telling(blocks)
            if not any(block.data for block in held):
                self.note(f"No samples came from {self.feed.name}.")
                return
            self.sample_type = self._infer(b"".join(block.data for block in held))
            blocks = chain(held, blocks)
        stride = self.sample_type.size * self.antennas
        convert = Converter(self.sample_type.full_scale)
        rest, lost, skip, stamp = b"", 0, 0, None
        for data, missing, new_stamp, unread in blocks:
            stamp = new_stamp or stamp
            if missing:
                # The gap takes with it the samples that it cuts into.
                gone = len(rest) + missing - skip
                rest, lost, skip = b"", lost + (gone + stride - 1) // stride, -gone % stride
            if unread:
                whole, begun = divmod(len(rest) + max(unread - skip, 0), stride)
                rest, skip = bytes(begun), max(skip - unread, 0)
                if whole:
                    yield Chunk(blank(self.antennas, whole), lost, stamp=stamp)
                    lost, stamp = 0, None
            data, skip = rest + data[skip:], max(skip - len(data), 0)
            whole = len(data) // stride
            rest = data[whole * stride :]
            pairs = _pairs(data, self.sample_type, self.antennas)
            for first in range(0, whole, CHUNK_SAMPLES):
                samples, self._scale = convert(pairs[:, first : first + CHUNK_SAMPLES]), convert.scale
                yield Chunk(samples, lost, stamp=stamp)
                lost, stamp = 0, None
        if rest and not stop.is_set():
            self.note(f"{self.feed.name} ends {len(rest)} bytes into a sample of {stride}: it was cut off.")

    def seek(self, position: int) -> None:
        if self.sample_type:
            self.feed.needed_from = position * self.sample_type.size * self.antennas

    def backlog(self) -> int:
        return self.feed.backlog() // (self.sample_type.size * self.antennas) if self.sample_type else 0

    def expected_samples(self) -> int | None:
        size = self.feed.expected_size()
        return size // (self.sample_type.size * self.antennas) if size and self.sample_type else None

    def likelier_format(self) -> str | None:
        self._excerpt = self._excerpt or self.feed.excerpt()
        if is_text(self._excerpt):
            return "text"
        plausible = plausible_types(self._excerpt)
        return plausible[0].name if len(plausible) == 1 and plausible[0] != self.sample_type else None

    def dataset(self) -> Dataset | None:
        feed, sample_type = self.feed, self.sample_type
        if not (isinstance(feed, FileFeed) and isinstance(feed.stored, StoredFile) and sample_type):
            return None
        offset, size = feed.extents[0].offset, feed.size or 0
        trailing = feed.stored.size - offset - size + size % sample_type.size
        is_sigmf_type = sample_type.name in SAMPLE_TYPES
        return (
            Dataset(feed.stored.path, sample_type.name, offset, max(trailing, 0)) if is_sigmf_type else None
        )

    def _blocks(self, stop: Event) -> Iterator[ByteBlock]:
        for block in self.blocks(stop):
            if self.live and len(self._excerpt) < BLOCK_BYTES:
                self._excerpt += block.data
            yield block

    def _hold_until_telling(self, blocks: Iterator[ByteBlock]) -> list[ByteBlock]:
        """Take blocks until they are enough to judge by, or the stream pauses after some that tell."""
        held, size, telling = [], 0, 0
        for block in blocks:
            if block.data or block.lost or block.stamp:
                held.append(block)
                size += len(block.data)
                telling += max(len(_telling_blocks(block.data)), len(set(block.data[:512])) > 16)
            if telling >= (_ENOUGH_BLOCKS if block.data else 2):
                break
            if size > _MAX_HELD_BYTES:
                raise self._question("begins with silence, which does not show its sample type")
        return held

    def _infer_for_file(self) -> SampleType:
        if not len(_telling_blocks(self._excerpt)):
            # Synthetic captures can be digital silence nearly throughout.
            searched = (block.data for block in self.feed.blocks(Event()))
            self._excerpt = next((data for data in searched if len(_telling_blocks(data))), self._excerpt)
        return self._infer(self._excerpt)

    def _infer(self, data: bytes) -> SampleType:
        plausible = plausible_types(data)
        named = find_sample_type(Path(self.feed.filename).suffix[1:])
        if named and (named in plausible or not plausible):
            chosen, evidence = named, "its name says"
        elif not plausible:
            guess = "cf32_le" if data[:4] in (b"\0\0\xc0\x7f", b"\0\0\xc0\xff") else "ci16_le"  # NaN
            chosen, evidence = SAMPLE_TYPES[guess], "a guess, since it holds no signal"
        elif len(plausible) == 1:
            chosen, evidence = plausible[0], "inferred from its bytes"
        else:
            chosen, evidence = self._the_one_with_frames(data, plausible), "inferred from its frames"
        self.note(f"Reading {self.feed.name} as {chosen.name} ({evidence}); --format overrides.")
        return chosen

    def _the_one_with_frames(self, data: bytes, plausible: list[SampleType]) -> SampleType:
        from streamrx.diagnosis.search import reading_with_frames  # It loads the whole front end.

        readings = [Converter()(_pairs(data, kind, self.antennas)) for kind in plausible]
        if (best := reading_with_frames(readings, self.sample_rate)) is None:
            raise self._question("does not show its sample type, and may not be IQ samples at all")
        return plausible[best]

    def _question(self, trouble: str) -> InputError:
        return InputError(
            f"{self.feed.name} {trouble}. Give --format: ci16_le, cf32_le, ci8, cu8, ... "
            "If it has a header, give --skip too."
        )


class _BareSource(RawSource):
    """It may begin with a header that nobody has told of, or in the middle of a sample."""

    def __init__(self, feed: Feed, options: SourceOptions) -> None:
        super().__init__(feed, options.sample_type, options.channels or 1, options.rate or 20e6)
        self._options = options

    def other_readings(self, position: int) -> Iterator[tuple[str, Samples]]:
        used, blocks = self.sample_type, self._blocks_near(position)
        for skip in range(1, _LONGEST_SAMPLE):
            for kind in (
                [used] if used and self._options.sample_type else plausible_types(blocks[0][skip:])[:2]
            ):
                if skip < kind.size:
                    flags = f"--skip {skip + (self._options.skip or 0)}"
                    readings = (Converter()(_pairs(each[skip:], kind, self.antennas)) for each in blocks)
                    yield flags + f" --format {kind.name}" * (kind != used), max(readings, key=_peak)

    def _blocks_near(self, position: int) -> list[bytes]:
        """The bytes from that sample on; and the first, since misread floats are loudest anywhere."""
        feed, used = self.feed, self.sample_type
        if not (used and isinstance(feed, FileFeed)):
            return [self._excerpt]
        start = position * used.size * self.antennas // _LONGEST_SAMPLE * _LONGEST_SAMPLE
        starts = start, *range(0, min(feed.size or 0, _FIRST_BLOCKS * BLOCK_BYTES), BLOCK_BYTES)
        return [feed.stored.read(feed.extents[0].offset + each, BLOCK_BYTES) for each in starts]


def _peak(samples: Samples) -> float:
    """The level that a thousandth of the values pass, so that the bytes of a header do not count."""
    levels = np.abs(np.nan_to_num(samples.real[:, ::_PEAK_STRIDE]))
    return float(np.quantile(levels, 0.999, method="lower")) if levels.size else 0.0


def _pairs(data: bytes, sample_type: SampleType, antennas: int) -> NDArray[Any]:
    """A view of the whole samples in `data`: (antennas, samples, 2)."""
    whole = len(data) // (sample_type.size * antennas)
    return sample_type.values(data, whole * antennas * 2).reshape(whole, antennas, 2).transpose(1, 0, 2)


def _telling_blocks(data: bytes) -> NDArray[np.uint8]:
    """(blocks, bytes): the parts of `data` that do not just repeat one sample, as silence does."""
    count = len(data) // _SCORED_BLOCK_BYTES
    blocks = np.frombuffer(data, np.uint8, count * _SCORED_BLOCK_BYTES).reshape(count, _SCORED_BLOCK_BYTES)
    return blocks.compress((blocks[:, 16:] != blocks[:, :-16]).any(axis=1), axis=0)


def plausible_types(data: bytes) -> list[SampleType]:
    """The types that fit about as well as the best, that one first; none if `data` tells nothing."""
    blocks = _telling_blocks(data)
    if not len(blocks):
        return []
    blocks = np.ascontiguousarray(blocks[:: -(-len(blocks) // _MAX_SCORED_BLOCKS)])
    with np.errstate(all="ignore"):
        costs = {kind: _bits_a_byte(blocks.view(kind.component)) for kind in _CANDIDATES}
    best = min(costs.values())
    worst = best + _MARGIN if best < 8 - _MARGIN else max(best, 9)
    fitting = sorted((kind for kind in costs if costs[kind] <= worst), key=costs.__getitem__)
    if any(kind.component.kind == "f" for kind in fitting):
        # Floats that keep to one exponent pass for 32-bit integers, which are far rarer.
        fitting = [kind for kind in fitting if kind.component.kind == "f" or kind.size != 8]
    # Readings of equal cost differ only in DC and scale so far. The smallest has room for what may come.
    alike = (list(group) for _, group in groupby(fitting, lambda kind: round(costs[kind], 6)))
    return [min(group, key=lambda kind: _level(blocks.view(kind.component))) for group in alike]


def _level(stored: NDArray[Any]) -> float:
    return float(np.median(np.abs(Converter()(stored.reshape(1, -1, 2)))))


def _bits_a_byte(stored: NDArray[Any]) -> float:
    """The length of a description of (blocks, components) by one variance a block."""
    width = 8 * stored.dtype.itemsize
    ordinary = np.isfinite(stored)
    if stored.dtype.kind == "f":
        ordinary &= (stored == 0) | (np.abs(stored) >= np.finfo(stored.dtype).smallest_normal)
    values = np.where(ordinary, stored, 0).astype(np.float64)
    peak = np.maximum(np.abs(values).max(axis=1, keepdims=True), np.finfo(np.float64).tiny)
    pairs = (values / peak).reshape(len(values), -1, 2)
    spread = np.sqrt(pairs.var(axis=1).mean(axis=1, keepdims=True))
    log_spread = np.log2(spread * np.sqrt(2 * np.pi * np.e)) + np.log2(peak)
    log_step = np.full(values.shape, _log_common_step(values))
    if stored.dtype.kind == "f":
        log_magnitude = np.log2(np.where(values == 0, peak, np.abs(values)))
        log_step = np.maximum(log_step, log_magnitude - np.finfo(stored.dtype).nmant - 0.5)
    bits = np.where(ordinary, np.clip(log_spread - log_step, 0, 2 * width), width)
    return float(bits.mean()) / stored.dtype.itemsize


def _log_common_step(values: NDArray[np.float64]) -> float:
    """log2 of the largest power of two that divides them all: a converter's bits may lie anywhere."""
    fractions, exponents = np.frexp(values[values != 0])
    mantissas = np.ldexp(fractions, 53).astype(np.int64)
    return float((np.log2(mantissas & -mantissas) + exponents - 53).min()) if exponents.size else 0.0
