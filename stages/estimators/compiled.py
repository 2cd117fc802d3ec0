"""An estimator as the pipeline's compiled step calls it. Ours are such, and any other is wrapped in one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting

COMMON = -1
"""The `edition` of an estimate that is the same for all symbols."""


class Rows(simd.Struct):
    """A tick's `Feedback`. Its arrays stay where they are, mostly in the messages that brought them."""

    count: int
    cells: int
    """Of each row."""
    lanes: int
    """Those whose frames are still running. Nobody will ask for the estimate of any other."""
    antennas: int
    streams: int
    stages: simd.OutCounts1
    symbols: simd.OutCounts1
    addresses: simd.OutCounts2
    """By row: of its tones, its soft symbols and their variances."""
    spare: simd.OutFloats2
    """By row: room for a copy."""

    def __init__(self, most: int, preamble: Estimate, tones: int) -> None:
        self.antennas, self.streams, self.cells = antennas, streams, cells = preamble.channel.shape
        self.lanes = cells // tones
        self.stages, self.symbols = np.zeros((2, most), np.int64)
        self.addresses = np.zeros((most, 3), np.int64)
        self.spare = np.empty((most, (2 * antennas + 3 * streams) * cells), np.float32)

    @classmethod
    def of(cls, feedback: Sequence[Feedback], preamble: Estimate, tones: int) -> "Rows":
        rows = cls(len(feedback), preamble, tones)
        for stage, symbol, received, mean, variance in feedback:
            if (
                received.shape != preamble.noise.shape
                or not mean.shape == variance.shape == preamble.channel.shape[1:]
            ):
                raise ValueError("the feedback's shapes are not those of the estimate")
            arrays: list[Any] = [np.ascontiguousarray(each) for each in (received, mean, variance)]
            rows.add_copy(stage, symbol, *arrays)
        return rows

    @simd.method
    def add_copy(
        self,
        stage: int,
        symbol: int,
        received: simd.Complexes2,
        mean: simd.Complexes2,
        variance: simd.Floats2,
    ) -> None:
        """Cells that these arrays lack become zeros."""
        add_row(self, stage, symbol, received, mean, variance)
        _copy_to_spare(self, self.count - 1, mean.shape[1])


@simd.inlined
def add_row(
    rows: Rows, stage: int, symbol: int, received: Complexes, mean: Complexes, variance: Floats
) -> None:
    """The arrays must have `rows.cells`, and must outlast the update."""
    row, addresses = rows.count, rows.addresses
    rows.stages[row], rows.symbols[row], rows.count = stage, symbol, row + 1
    addresses[row, 0], addresses[row, 1] = simd.address_of(received), simd.address_of(mean)
    addresses[row, 2] = simd.address_of(variance)


@simd.inlined
def row_of(rows: Rows, row: int) -> tuple[Complexes, Complexes, Floats]:
    """As the arrays of a `Feedback`."""
    addresses, points = rows.addresses, (rows.streams, rows.cells)
    return (
        simd.array_at(addresses[row, 0], (rows.antennas, rows.cells), np.complex64),
        simd.array_at(addresses[row, 1], points, np.complex64),
        simd.array_at(addresses[row, 2], points, np.float32),
    )


@simd.inlined
def own_row(rows: Rows, row: int) -> tuple[Complexes, Complexes, Floats]:
    """The same, to be changed."""
    if rows.addresses[row, 0] != simd.address_of(rows.spare[row]):
        _copy_to_spare(rows, row, rows.cells)
    return row_of(rows, row)


@simd.subroutine
def _copy_to_spare(rows: Rows, row: int, cells: int) -> None:
    place = simd.address_of(rows.spare[row])
    for part, (lines, floats) in enumerate(((rows.antennas, 2), (rows.streams, 2), (rows.streams, 1))):
        given = simd.array_at(rows.addresses[row, part], (lines, floats * cells), np.float32)
        copy = simd.array_at(place, (lines, floats * rows.cells), np.float32)
        for line in range(lines):
            simd.copy_into(copy[line], given[line])
        rows.addresses[row, part], place = place, place + copy.size * copy.itemsize


class CompiledEstimator(simd.Struct, Estimator):
    """By itself, it keeps the estimate that it starts from."""

    channel: simd.Complexes3
    variance: simd.Floats3
    noise: simd.Floats2
    """These three are the preamble's."""
    needs_all_cells: bool
    """Otherwise its rows may leave out the lanes whose frames have ended."""

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        self.channel, self.variance, self.noise = preamble
        self._latest: tuple[int, Estimate] | None = None

    @simd.method
    def take(self, rows: Rows) -> None:
        """As `update`."""

    @simd.method
    def edition(self, symbol: int) -> int:
        """Until the next update, symbols of one edition have the same estimate."""
        return COMMON

    @simd.method
    def write(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        """As `estimate`."""
        simd.copy_into(channel, self.channel)
        simd.copy_into(variance, self.variance)
        simd.copy_into(noise, self.noise)

    def update(self, feedback: Sequence[Feedback]) -> None:
        self._latest = None
        self.take(Rows.of(feedback, self.preamble, self.setting.mode.tones))

    def estimate(self, symbol: int) -> Estimate:
        edition = self.edition(symbol)
        if not self._latest or self._latest[0] != edition:
            parts: list[Any] = [np.empty_like(part) for part in self.preamble]
            self.write(symbol, *parts)
            self._latest = edition, Estimate(*parts)
        return self._latest[1]


class _PythonEstimator(CompiledEstimator):
    def __init__(self, inner: Estimator, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        self.needs_all_cells, self._inner = True, inner
        self._feedback: list[Feedback] = []
        self._estimates: dict[int, Estimate] = {}

    @simd.method
    def take(self, rows: Rows) -> None:
        for row in range(rows.count):
            self.note_row(rows.stages[row], rows.symbols[row], *row_of(rows, row))
        self.update_inner()

    @simd.method
    def edition(self, symbol: int) -> int:
        return self.identify_estimate(symbol)

    @simd.method
    def write(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        self.copy_estimate(symbol, channel, variance, noise)

    @simd.callback
    def note_row(
        self,
        stage: int,
        symbol: int,
        received: simd.Complexes2,
        mean: simd.Complexes2,
        variance: simd.Floats2,
    ) -> None:
        self._feedback.append(Feedback(stage, symbol, received.copy(), mean.copy(), variance.copy()))

    @simd.callback
    def update_inner(self) -> None:
        feedback, self._feedback, self._estimates = self._feedback, [], {}
        self._inner.update(feedback)

    @simd.callback
    def identify_estimate(self, symbol: int) -> int:
        return id(self._estimate_for(symbol))

    @simd.callback
    def copy_estimate(
        self, symbol: int, channel: simd.OutComplexes3, variance: simd.OutFloats3, noise: simd.OutFloats2
    ) -> None:
        channel[:], variance[:], noise[:] = self._estimate_for(symbol)

    def _estimate_for(self, symbol: int) -> Estimate:
        if symbol not in self._estimates:
            self._estimates[symbol] = self._inner.estimate(symbol)
        return self._estimates[symbol]


def compiled_estimator(estimator: Estimator, preamble: Estimate, setting: Setting) -> CompiledEstimator:
    """One of ours counts as any other if a subclass has replaced what Python calls."""
    kind = type(estimator)
    is_ours = kind.update is CompiledEstimator.update and kind.estimate is CompiledEstimator.estimate
    if is_ours and isinstance(estimator, CompiledEstimator):
        return estimator
    return _PythonEstimator(estimator, preamble, setting)
