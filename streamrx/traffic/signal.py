"""The samples that `generate` gives, in the sample type that is asked for."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from streamrx.config.link import Traffic
from streamrx.config.transmission import Transmission
from streamrx.errors import InputError
from streamrx.sources.sample_types import SAMPLE_TYPES, SampleType, find_sample_type
from streamrx.stages.arrays import Complexes
from streamrx.traffic.generator import Piece, length_of, pieces_of
from streamrx.traffic.remarks import Skipped
from streamrx.traffic.shaped import ShapedSignal

Progress = Callable[[int, int], None]
PEAK = 10 ** (-1 / 20)
"""The largest magnitude, over full scale. A radio's own interpolation overshoots a little."""
MAX_IDLE_BYTES = 4 << 30
"""Of pauses between the user's frames, unless `--max-gap` says that they have been thought of."""


class Signal:
    """Raises `InputError` if it cannot be made. No sample is, before `pieces`."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic = traffic
        given = traffic if isinstance(traffic, Transmission) else None
        self._is_scaled = bool(given and given.format is not None)
        self.sample_type = _type_named(given.format) if given and self._is_scaled else SAMPLE_TYPES["cf32_le"]
        self.gain = 1.0
        """What the sample type multiplies a signal by. It is known from the first of the `pieces` on."""
        self._shaped = None
        self._pieces: Callable[[], Iterator[Piece]]
        if given and (given.from_ is not None or given.rate or not given.has_channel):
            self._shaped = shaped = ShapedSignal(given)
            self.antennas, self.length, self.frames = shaped.antennas, shaped.length, shaped.frames
            self.bandwidth_mhz, self.sample_rate = shaped.bandwidth_mhz, shaped.sample_rate
            self._pieces = shaped.pieces
            if given.from_ is not None and given.max_gap is None:
                self._check_pauses(shaped.idle_ns / 1e9)
        else:
            self.antennas, self.length, self.frames = (
                int(traffic.antennas),
                length_of(traffic),
                traffic.packets,
            )
            self.bandwidth_mhz, self.sample_rate = traffic.bandwidth, traffic.ppdu.sample_rate
            self._pieces = partial(pieces_of, traffic)

    @property
    def size(self) -> int:
        """In bytes, as it is stored."""
        return int(self.sample_type.size * self.antennas * self.length)

    def tell_remarks(self, tell: Callable[[str], None], kept: list[Skipped] | None = None) -> None:
        """A line for the records that are not sent, which are also `kept`, and for each kind of change."""

        def on_skipped(skipped: Skipped) -> None:
            tell(str(skipped))
            if kept is not None:
                kept.append(skipped)

        for line in self._shaped.remarks(on_skipped) if self._shaped else ():
            tell(line)

    def pieces(self, progress: Progress | None = None) -> Iterator[Piece]:
        """In the type's own units. To find the peak, the signal is made twice and never held."""
        if not self._is_scaled:
            yield from self._counted(progress, 0, 1)
            return
        peak = max(float(np.abs(samples).max(initial=0)) for samples, _ in self._counted(progress, 0, 2))
        is_whole = self.sample_type.component.kind != "f"
        self.gain = PEAK * self.sample_type.full_scale / (peak or 1)
        for samples, frames in self._counted(progress, 1, 2):
            scaled = samples * np.float32(self.gain)
            yield np.rint(scaled) if is_whole else scaled, frames

    def stored(self, samples: Complexes) -> bytes:
        """One of the `pieces`, with the antennas interleaved. An unsigned type's zero is half its range."""
        parts, component = np.ascontiguousarray(samples.T).view(np.float32), self.sample_type.component
        if component.kind == "u":
            return (parts.astype(np.int64) + int(self.sample_type.full_scale)).astype(component).tobytes()
        return parts.astype(component, copy=False).tobytes()

    def _counted(self, progress: Progress | None, turn: int, turns: int) -> Iterator[Piece]:
        done = turn * self.length
        for piece in self._pieces():
            yield piece
            done += piece[0].shape[1]
            if progress:
                progress(done, turns * self.length)

    def _check_pauses(self, seconds: float) -> None:
        if (size := seconds * self.sample_rate * self.antennas * self.sample_type.size) > MAX_IDLE_BYTES:
            raise InputError(
                f"the pauses between these frames last {seconds:.4g} s, and would take {size / 1e9:,.1f} GB: "
                "shorten them with --max-gap 1ms, or keep them with a --max-gap that is longer than any"
            )


def _type_named(name: object) -> SampleType:
    if not (found := find_sample_type(str(name))):
        raise InputError(
            f"--format is a complex sample type, such as ci8, cu8, ci16 or cf32, not {name!r:.40}"
        )
    return found
