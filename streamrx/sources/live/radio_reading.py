"""Reads a radio in a loop that does not hold the interpreter's lock.

A driver may give 0.2 ms of air at a read, and a Python thread may wait 5 ms for the lock after each. So one
call of a kernel reads whole blocks until it has caught up with the radio, and says what it saw.
"""

import ctypes
import math
import time
import weakref
from collections import deque
from typing import Annotated, NamedTuple

import numpy as np

from streamrx.sources.backlog import BUFFER_BYTES
from streamrx.sources.base import BLOCK_SECONDS, CHUNK_SAMPLES, POLL_SECONDS, Samples
from streamrx.sources.live.soapysdr import CORRUPTION, END_ABRUPT, HAS_TIME, OVERFLOW, TIMEOUT, Device
from streamrx.stages import simd
from streamrx.stages.arrays import Counts
from streamrx.stages.simd import foreign
from streamrx.stages.simd.foreign import call_for_int

_BLOCKS, _MOST_RUNS = 32, 64
_LARGEST_BUFFER = 1 << 20
_HOST_CLOCK = getattr(time, "CLOCK_MONOTONIC_RAW", time.CLOCK_MONOTONIC)
"""Unlike the others, it is not slewed to follow a time server."""
_clock_gettime = ctypes.CDLL(None).clock_gettime
_NO_TIME = -(1 << 63)
_SAMPLE_BYTES = np.dtype(np.complex64).itemsize
_TIMEOUT_NS = round(POLL_SECONDS * 1e9)
_LEAP_SAMPLES = 1.5
"""Times are rounded, so a smaller step is no loss."""

# The columns of the kernel's table of runs, and the cells of its state.
_BLOCK, _START, _COUNT, _TIME, _ARRIVED, _AFTER_OVERFLOW = range(6)
_LAST_TIME, _HAS_OVERFLOWED, _CODE, _RETURNED = range(4)

_Counts2 = Annotated[Counts, simd.reads(np.int64, 2)]
_OutCounts2 = Annotated[Counts, simd.writes(np.int64, 2)]


class Run(NamedTuple):
    """Samples with no gap among them that the driver shows."""

    samples: Samples
    time_ns: int | None
    """The first one's time on the radio's clock. None if there is none, or it stands still."""
    arrived_ns: int
    """When the last one was read, on this machine's clock."""
    after_overflow: bool
    """Whether the driver said that samples were lost before these."""


class RadioReader:
    def __init__(self, device: Device, antennas: int, rate: float) -> None:
        self._device, self._sample_ns = device, 1e9 / rate
        self.buffer_samples = min(max(device.buffer_samples, 1), _LARGEST_BUFFER)
        # A block is whole buffers of the driver's, since their ends are where samples go missing.
        wanted = min(rate * BLOCK_SECONDS, CHUNK_SAMPLES / 2)
        self._shape = antennas, self.buffer_samples * math.ceil(wanted / self.buffer_samples)
        self._spare: deque[Samples] = deque(maxlen=BUFFER_BYTES // (_SAMPLE_BYTES * math.prod(self._shape)))
        self._blocks = [self._new_block() for _ in range(_BLOCKS)]
        self._rows = np.array([self._rows_of(block) for block in self._blocks], np.int64)
        self._runs = np.zeros((_MOST_RUNS, _AFTER_OVERFLOW + 1), np.int64)
        self._state = np.array([_NO_TIME, 0, 0, 0], np.int64)
        clock = ctypes.cast(_clock_gettime, ctypes.c_void_p).value
        self._addresses = np.array([*device.read_addresses, clock], np.int64)

    @staticmethod
    def prepare() -> None:
        """Load the kernel, which must not keep a radio waiting that streams already."""
        _read_blocks.compile()

    def read(self) -> list[Run]:
        """All that the driver has, and a block at least; less if the radio falls silent."""
        count = _read_blocks(
            self._addresses, self._rows, self._shape[1], self._sample_ns, self._state, self._runs
        )
        rows, runs = self._runs[:count].tolist(), []
        for block, start, length, time_ns, arrived_ns, after_overflow in rows:
            samples = self._blocks[block][:, start : start + length]
            if 2 * length < self._shape[1]:  # It would keep the whole block in memory.
                samples = samples.copy()
            runs.append(
                Run(samples, None if time_ns == _NO_TIME else time_ns, arrived_ns, bool(after_overflow))
            )
        for used in {row[_BLOCK] for row in rows}:
            self._blocks[used] = self._new_block()
            self._rows[used] = self._rows_of(self._blocks[used])
        return runs

    def raise_failure(self) -> None:
        """Raises `SoapyError` if the stream broke after the runs that were last read."""
        if (code := int(self._state[_CODE])) not in (0, TIMEOUT):
            raise self._device.failure(code)

    def _new_block(self) -> Samples:
        """Its memory is used again once nobody has a view of it: page faults would cost more than reading."""
        memory = self._spare.pop() if self._spare else np.empty(self._shape, np.complex64)
        block = np.asarray(memory.data)  # Through a memoryview, so that its views keep `block` itself alive.
        weakref.finalize(block, self._spare.append, memory)
        return block

    @staticmethod
    def _rows_of(block: Samples) -> list[int]:
        return [block.ctypes.data + row * block.strides[0] for row in range(len(block))]


@simd.kernel
def _read_blocks(
    addresses: simd.Counts1,
    rows: _Counts2,
    block_samples: int,
    sample_ns: float,
    state: simd.OutCounts1,
    runs: _OutCounts2,
) -> int:
    """Fill the blocks whose antennas' addresses are `rows`, until one had to be waited for.

    Returns how many `runs` it has entered, and leaves the code that ended it early, or 0, in `state`.
    """
    read_stream, device, stream, clock = addresses[0], addresses[1], addresses[2], addresses[3]
    places, flags = np.empty(rows.shape[1], np.int64), np.empty(1, np.int32)
    stated, timespec = np.empty(1, np.int64), np.empty(2, np.int64)
    entered = block = filled = state[_CODE] = 0
    now_ns = called_ns = began_ns = foreign.now_ns(clock, _HOST_CLOCK, timespec)
    # On a busy host a block may only seem to have been waited for. So make up for the time away in any case.
    owed = 2 * (called_ns - state[_RETURNED]) / sample_ns if state[_RETURNED] else 0.0
    while block < len(rows) and entered < len(runs):
        for antenna in range(len(places)):
            places[antenna] = rows[block, antenna] + filled * _SAMPLE_BYTES
        flags[0] = 0
        count = call_for_int(
            read_stream,
            (
                device,
                stream,
                places.ctypes.data,
                block_samples - filled,
                flags.ctypes.data,
                stated.ctypes.data,
                _TIMEOUT_NS // 1000,
            ),
        )
        now_ns = foreign.now_ns(clock, _HOST_CLOCK, timespec)
        if count in (OVERFLOW, CORRUPTION):
            state[_HAS_OVERFLOWED] = 1
        elif count <= 0:
            state[_CODE] = count
            break
        else:
            time_ns = _NO_TIME
            if flags[0] & HAS_TIME and stated[0] != state[_LAST_TIME]:
                time_ns = state[_LAST_TIME] = stated[0]
            if not filled or state[_HAS_OVERFLOWED] or _leaps(runs[entered - 1], time_ns, sample_ns):
                run, entered = runs[entered], entered + 1
                run[_BLOCK], run[_START], run[_COUNT] = block, filled, 0
                run[_TIME], run[_AFTER_OVERFLOW] = time_ns, state[_HAS_OVERFLOWED]
            runs[entered - 1, _COUNT] += count
            runs[entered - 1, _ARRIVED] = now_ns
            state[_HAS_OVERFLOWED] = flags[0] & END_ABRUPT
            filled += count
        if filled == block_samples:
            was_waited_for = now_ns - began_ns > block_samples * sample_ns / 2
            block, filled, began_ns = block + 1, 0, now_ns
            if was_waited_for and (block * block_samples >= owed or now_ns - called_ns > _TIMEOUT_NS):
                break
        elif now_ns - began_ns > _TIMEOUT_NS:
            break
    state[_RETURNED] = now_ns
    return entered


@simd.inlined
def _leaps(run: Counts, time_ns: int, sample_ns: float) -> bool:
    """Whether a sample with this time is not known to be the next of that run."""
    if time_ns == _NO_TIME:
        return False
    return bool(
        run[_TIME] == _NO_TIME or abs((time_ns - run[_TIME]) / sample_ns - run[_COUNT]) > _LEAP_SAMPLES
    )
