"""The block pass's later stages of a frame: its own training, and its data symbols as they come."""

from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.first_pass.equaliser import DEPTH, deliver, demap, equalise, train
from streamrx.stages.first_pass.gate import information
from streamrx.stages.first_pass.reception import AT_END, AT_TRAINING, DOUBTFUL, IN_DATA, Stream, tuning_of
from streamrx.stages.first_pass.tables import Tables
from streamrx.stages.first_pass.tracking import drift, follow_pilots, retune, take_spectra
from streamrx.stages.frontend.fourier import ROWS, new_rows
from streamrx.stages.frontend.ofdm.signal_symbols import FLOOR
from streamrx.stages.frontend.search.timing import add_channel, clear, new_profile, stream_delay
from streamrx.stages.frontend.search.window import best_advance, overshoot
from streamrx.stages.phy.ofdm import LEGACY_FFT, LEGACY_LEAD, LEGACY_PLAN

_LONG_GUARD = LEGACY_PLAN.guard
_PROBED = 16
"""The most data symbols that place the windows. The last cannot, since that reads past its end."""
GONE = 16
"""When the pilots have been absent so much more often than not, the frame has stopped."""
_MARGIN_SYMBOLS = 32


@simd.inlined
def await_training(frame: Any, mode: Any) -> int:
    frame.samples = end_of(mode, frame.symbols)
    frame.awaited = (
        frame.start + end_of(mode, min(frame.symbols - 1, _PROBED)) + overshoot(mode.guard, LEGACY_LEAD)
    )
    return AT_TRAINING


@simd.inlined
def end_of(mode: Any, symbols: int) -> int:
    """Where so many data symbols end, in samples from the frame's start."""
    return int(mode.preamble_samples + symbols * (LEGACY_FFT + mode.guard))


@simd.inlined
def read_training(stream: Stream, tables: Tables, frame: Any) -> int:
    mode = tables.modes[frame.mode]
    settle_tuning(frame)
    probed, surplus = min(frame.symbols - 1, _PROBED) + 1, _LONG_GUARD - mode.guard
    ends = np.full(probed + (surplus > 0), end_of(mode, 0) - surplus, np.int64)
    for symbols in range(probed):
        ends[symbols] = end_of(mode, symbols)
    tuning, sizes = tuning_of(stream, frame), np.full(len(ends), LEGACY_FFT, np.int64)
    frame.advance = best_advance(stream.samples, tuning, 1, mode.guard, LEGACY_LEAD, ends, sizes, frame.noise)
    train(stream, frame, mode)
    frame.delay = first_stream_delay(frame) if mode.streams > 1 else 0
    frame.symbols_read = frame.absence = 0
    return IN_DATA


@simd.inlined
def settle_tuning(frame: Any) -> None:
    """By all that the signal fields have shown of the noise and of the carrier."""
    for number in range(frame.antenna_count):
        frame.noise[number] = max(frame.noise[number] * frame.misfit[number] / (frame.freedom - 1), FLOOR)
    retune(frame, frame.phase.rate, frame.phase.rr)


@simd.inlined
def first_stream_delay(frame: Any) -> int:
    rows, profile = new_rows(), new_profile()
    clear(profile)
    for number in range(frame.antenna_count):
        for row in range(ROWS):
            rows[row] = simd.in_place(frame.antennas[number].trained)[0, row]
        add_channel(rows, profile)
    return stream_delay(profile, frame.antenna_count, LEGACY_LEAD + 1)


@simd.inlined
def read_data(stream: Stream, tables: Tables, frame: Any, work: Any) -> int:
    """As many symbols as have come."""
    mode = tables.modes[frame.mode]
    pilots = (mode.signal_symbols + frame.symbols_read) % mode.pilot_period
    for symbol in range(frame.symbols_read, frame.symbols):
        end, early = end_of(mode, symbol + 1), frame.advance + drift(frame)
        if frame.start + end - early > stream.end:
            frame.symbols_read, frame.awaited = symbol, frame.start + end - early
            return IN_DATA
        take_spectra(stream, frame, end - early)
        is_there = follow_pilots(frame, mode, tables.pilots[mode.first_pilots + pilots], end, early)
        frame.absence = max(frame.absence - 1, 0) if is_there else frame.absence + 1
        if frame.absence == GONE:
            return DOUBTFUL
        equalise(frame, mode.streams, end, early)
        demap(frame, mode)
        if (symbol + 1) % DEPTH == 0 or symbol + 1 == frame.symbols:
            deliver(frame, mode, work, symbol)
        pilots = pilots + 1 if pilots + 1 < mode.pilot_period else 0
    return AT_END


@simd.inlined
def margin_of(frame: Any, mode: Any, work: Any) -> float:
    """The mean information of a coded bit in the first symbols, less the code rate.

    The LLRs are taken to be as sure as with a known channel, which a retry comes near to.
    """
    symbols = min(frame.symbols, _MARGIN_SYMBOLS)
    count = symbols * mode.code.width
    llrs, totals = np.zeros(count + simd.WIDTH, np.float32), simd.filled(0.0)
    scale = 1 / (frame.soft_scale * frame.precision)
    for n in range(count):
        llrs[n] = work.soft[n] * scale
    for first in range(0, count, simd.WIDTH):
        totals += information(simd.columns(llrs, first)[()])
    coded_bits = mode.streams * mode.bits * mode.tones
    return float((simd.sum_of(totals) / symbols - mode.code.data_bits) / coded_bits)
