"""The block pass's stages for HE's plain frame for one user, whose symbols have 256 tones.

They fill `work.soft` as the other stages do, and follow the pilots with the same loops. The transform, the
interpolation and the demapper are the full receiver's own.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.codes.ldpc.codewords import match_rate
from streamrx.stages.codes.padding import capacity, symbols_in
from streamrx.stages.demappers.mmse import write_frame_llrs
from streamrx.stages.first_pass.equaliser import soft_scale_for
from streamrx.stages.first_pass.payload import GONE, first_stream_delay, settle_tuning
from streamrx.stages.first_pass.psdu import SOFT_LIMIT, fits, soft_order
from streamrx.stages.first_pass.reception import (
    ANTENNAS,
    AT_END,
    AT_LONG_TRAINING,
    DOUBTFUL,
    IN_LONG_DATA,
    Stream,
    tuning_of,
)
from streamrx.stages.first_pass.tables import MOST_STREAMS, examples
from streamrx.stages.first_pass.tracking import correct_by_pilots, drift, move_loops, start_loops
from streamrx.stages.frontend.fourier import ROWS, tables_of, transform
from streamrx.stages.frontend.ofdm.gaps import Gaps
from streamrx.stages.frontend.ofdm.training import gaps_of
from streamrx.stages.frontend.search.window import best_advance, overshoot
from streamrx.stages.phy.he.format import SU, Allotment, Shape, he_format
from streamrx.stages.phy.he.sig_a import PLACES, SigA, fitting
from streamrx.stages.phy.he.training import LTF_SIZES
from streamrx.stages.phy.he.units import SUBCHANNEL_FFT, WHOLE, Unit
from streamrx.stages.phy.mimo import SHIFTS, ltf_mapping
from streamrx.stages.phy.ofdm import LEGACY_FFT, LEGACY_LEAD, LEGACY_PLAN, SIG_ENDS

_SIZE = SUBCHANNEL_FFT
_CLOSER = _SIZE // LEGACY_FFT
_TRAINING_START, _LEGACY_SYMBOL = Shape().training_start, LEGACY_PLAN.symbol_samples
_PROBED, _AT_ONCE = 4, 16
"""The most data symbols that place the windows; and those that are demapped together."""
_CHOOSING = "ltf_and_guard", "dcm", "stbc"
"""The fields of SIG-A that choose the training, or else rule the frame out."""
_CHOICE, _DCM, _STBC, _EXTRA, _LAST, _FEWER = (
    PLACES[SU][name][0] for name in (*_CHOOSING, "extra", "last_quarters", "one_symbol_fewer")
)
_MAPPING = ltf_mapping(MOST_STREAMS).astype(np.float32)
_SLOPES = -math.tau / _SIZE * np.array(SHIFTS[:MOST_STREAMS])
_COUNTING = np.arange(simd.WIDTH, dtype=np.float32)
_pilots_of = simd.viewer(8)


class LongSymbols(simd.Struct):
    """Their tables, and what is known of the frame at hand beyond `reception.FRAME`."""

    trainings: simd.Counts2
    """By the value of the `_CHOOSING` fields: the guard, and the step between tones; or zeros."""
    sequences: simd.Floats2
    """By the logarithm of that step, and by used tone."""
    tones: simd.Counts1
    data_places: simd.Counts1
    pilot_places: simd.Counts1
    """Among the used tones."""
    data_tones: simd.Floats1
    pilot_tones: simd.Floats1
    """In tones of the legacy spacing, as the loops count them."""
    pilots: simd.Floats2
    orders: simd.Indices2
    """From the `first_mode` on: where each of a symbol's soft bits is found, as by `soft_order`."""
    first_mode: int
    twiddles: simd.Complexes1
    circle: simd.Phasors1
    every: Gaps
    second: Gaps
    fourth: Gaps
    every_shared: Gaps
    second_shared: Gaps
    fourth_shared: Gaps
    """By the step, and again for two streams, whose pilots tell nothing of each."""

    guard: int
    step: int
    channel: simd.OutComplexes1
    noise: simd.OutFloats1
    received: simd.OutComplexes1
    llr: simd.OutFloats1
    """These four are flat, since their shapes depend on the frame."""
    pilot_channel: simd.OutComplexes2

    def __init__(self) -> None:
        for name, table in _tables().items():
            setattr(self, name, table)
        tones = len(self.data_places)
        self.channel, self.noise = (
            np.empty(ANTENNAS * MOST_STREAMS * tones, np.complex64),
            np.empty(ANTENNAS * tones, np.float32),
        )
        self.received = np.empty(_AT_ONCE * ANTENNAS * tones, np.complex64)
        self.llr = np.empty(_AT_ONCE * (self.orders.max() + 1), np.float32)
        self.pilot_channel = np.empty((ANTENNAS, len(self.pilot_places)), np.complex64)


@cache
def _tables() -> dict[str, Any]:
    formats = [he_format(Allotment(0, 1, 0, 0, Unit(WHOLE[1], 1)), Shape(ltf=ltf)) for ltf in LTF_SIZES[::-1]]
    plan, tones, tables = formats[0].plan, gaps_of(formats[0], 1)[1], dict[str, Any]()
    for name, format in zip(("every", "second", "fourth"), formats, strict=True):
        tables[name], tables[f"{name}_shared"] = gaps_of(format, 1)[0], gaps_of(format, 2)[0]
    trainings = np.zeros((16, 2), np.int64)
    for value in range(len(trainings)):
        sig = SigA(SU, ltf_and_guard=value & 3, dcm=value >> 2 & 1, stbc=value >> 3)
        if sig.has_unlisted_training or value < 4:
            trainings[value] = sig.shape().guard, LTF_SIZES[-1] // sig.shape().ltf
    modes = {
        n: each.users[0].format
        for n, each in enumerate(examples())
        if each.users[0].format.plan.fft_size == _SIZE
    }
    orders = np.zeros((len(modes), max(each.code.width for each in modes.values())), np.int32)
    for order, format in zip(orders, modes.values(), strict=True):
        order[: format.code.width] = soft_order(format)
    return tables | {
        "trainings": trainings,
        "sequences": np.array([each.training.sequence[tones] for each in formats], np.float32),
        "tones": tones,
        "data_places": tones.searchsorted(plan.data_tones),
        "pilot_places": tones.searchsorted(plan.pilot_tones),
        "data_tones": (plan.data_tones / _CLOSER).astype(np.float32),
        "pilot_tones": (plan.pilot_tones / _CLOSER).astype(np.float32),
        "pilots": np.ascontiguousarray(formats[0].pilots[:, 0]),
        "orders": orders,
        "first_mode": min(modes),
        "twiddles": tables_of(plan)[0],
        "circle": tables_of(plan)[1],
    }


@simd.inlined
def await_long_training(long: LongSymbols, frame: Any, mode: Any, word: int) -> int:
    """With the length that SIG-A's `word` and L-SIG announce, if the frame is one that can be read."""
    choice = word >> _CHOICE & 3 | (word >> _DCM & 1) << 2 | (word >> _STBC & 1) << 3
    long.guard, long.step = long.trainings[choice, 0], long.trainings[choice, 1]
    if not long.guard or mode.streams > frame.live:
        return DOUBTFUL
    left = SIG_ENDS[0] + frame.symbols * _LEGACY_SYMBOL - _end_of(long, mode, 0)
    quarters, extension = fitting(left, _SIZE + long.guard, 0, word >> _FEWER & 1, word >> _LAST & 3)
    frame.length = capacity(mode.code, quarters - (word >> _EXTRA & 1) * mode.code.is_ldpc)
    if not fits(mode.code, frame.length) or (
        mode.code.is_ldpc and match_rate(mode.code, frame.length).quarters != quarters
    ):
        return DOUBTFUL
    frame.symbols = symbols_in(quarters)
    frame.samples = _end_of(long, mode, frame.symbols) + extension
    frame.awaited = (
        frame.start
        + _end_of(long, mode, min(frame.symbols - 1, _PROBED))
        + overshoot(long.guard, LEGACY_LEAD)
    )
    return AT_LONG_TRAINING


@simd.inlined
def _end_of(long: LongSymbols, mode: Any, symbols: int) -> int:
    """Where so many data symbols end, in samples from the frame's start."""
    return int(
        _TRAINING_START + mode.streams * (_SIZE // long.step + long.guard) + symbols * (_SIZE + long.guard)
    )


@simd.subroutine
def _spectra(stream: Stream, long: LongSymbols, frame: Any, size: int, end: int, early: int) -> Complexes:
    """(antennas, size), at unit noise."""
    spectra, place = np.empty((1, frame.antenna_count, size), np.complex64), np.empty((2, 1), np.int64)
    place[0, 0], place[1, 0], (start, cfo, dc, gain) = end, early, tuning_of(stream, frame)
    gains = np.empty(frame.antenna_count, np.float32)
    for number in range(len(gains)):
        gains[number] = gain[number]
    transform(
        stream.samples,
        start,
        start + end - early,
        place[0],
        place[1],
        cfo,
        dc[:],
        gains,
        long.twiddles,
        long.circle[:size],
        place[0, :0],
        spectra,
    )
    for number in range(len(gains)):
        scale = np.float32(1 / math.sqrt(frame.noise[number]))
        for n in range(size):
            spectra[0, number, n] *= scale
    only: Complexes = spectra[0]
    return only


@simd.subroutine
def read_long_training(stream: Stream, long: LongSymbols, frame: Any, mode: Any) -> int:
    settle_tuning(frame)
    streams, antennas, size, tones = mode.streams, frame.antenna_count, _SIZE // long.step, long.tones
    rows = streams + min(frame.symbols - 1, _PROBED)
    ends, sizes = np.empty(rows, np.int64), np.empty(rows, np.int64)
    for row in range(rows):
        is_data = row >= streams
        ends[row] = (
            _end_of(long, mode, row + 1 - streams)
            if is_data
            else _TRAINING_START + (row + 1) * (size + long.guard)
        )
        sizes[row] = _SIZE if is_data else size
    frame.advance = best_advance(
        stream.samples, tuning_of(stream, frame), 1, long.guard, LEGACY_LEAD, ends, sizes, frame.noise
    )
    start_loops(frame, (ends[0] + ends[streams - 1] + _SIZE - size) / 2)

    links, errors = (
        np.zeros((streams, antennas, len(tones)), np.complex64),
        np.empty((streams, antennas, len(tones)), np.float32),
    )
    sequence = long.sequences[long.step // 2]
    for row in range(streams):
        spectra = _spectra(stream, long, frame, size, ends[row], frame.advance)
        for column, number in np.ndindex(streams, antennas):
            sign = _MAPPING[column, row] / np.float32(streams)
            for n, tone in enumerate(tones):
                links[column, number, n] += spectra[number, tone >> long.step // 2 & size - 1] * (
                    sequence[n] * sign
                )
                errors[column, number, n] = 1 / streams
    if streams > 1:
        _note_first_stream(long, frame, links[0])
    frame.delay = first_stream_delay(frame) if streams > 1 else 0
    if streams > 1:
        gaps = (
            long.every_shared
            if long.step == 1
            else long.second_shared
            if long.step == 2
            else long.fourth_shared
        )
    else:
        gaps = long.every if long.step == 1 else long.second if long.step == 2 else long.fourth
    ringing = np.zeros((antennas, len(tones)), np.float32)
    for column in range(streams):
        gaps.fill(links[column], errors[column], ringing, _SLOPES[column], True)
    _keep_channel(long, frame, links, errors, ringing)
    frame.symbols_read = frame.absence = 0
    return IN_LONG_DATA


@simd.inlined
def _note_first_stream(long: LongSymbols, frame: Any, links: Complexes) -> None:
    """On the legacy tones, as `train` leaves it."""
    for number in range(len(links)):
        trained = frame.antennas[number].trained
        for n in range(LEGACY_FFT):
            trained[0, n // ROWS, n % ROWS] = 0
        for n, tone in enumerate(long.tones):
            if tone % _CLOSER == 0:
                place = tone // _CLOSER % LEGACY_FFT
                trained[0, place // ROWS, place % ROWS] = links[number, n]


@simd.inlined
def _keep_channel(long: LongSymbols, frame: Any, links: Complexes, errors: Floats, ringing: Floats) -> None:
    (streams, antennas, _), places = links.shape, long.data_places
    channel = simd.with_shape(long.channel, (antennas, streams, len(places)))
    noise = simd.with_shape(long.noise, (antennas, len(places)))
    frame.snr, frame.least_snr, total = 0.0, math.inf, 0.0
    for number in range(antennas):
        power = 0.0
        for n, place in enumerate(places):
            noise[number, n] = 1 + ringing[number, place]
            for column in range(streams):
                channel[number, column, n] = links[column, number, place]
                noise[number, n] += errors[column, number, place]
                power += simd.squared(links[column, number, place]) / len(places)
            total += noise[number, n]
        for n, place in enumerate(long.pilot_places):
            long.pilot_channel[number, n] = links[0, number, place] + links[streams - 1, number, place] * (
                streams - 1
            )
        if frame.gain[number]:
            frame.snr, frame.least_snr = frame.snr + power / frame.live, min(frame.least_snr, power)
    frame.precision = noise.size / total


@simd.subroutine
def read_long_data(stream: Stream, long: LongSymbols, frame: Any, mode: Any, work: Any) -> int:
    """As many symbols as have come."""
    antennas, tones, places = frame.antenna_count, long.tones, long.data_places
    received = simd.with_shape(long.received, (_AT_ONCE, antennas, len(places)))
    heard, power = (
        np.empty(len(long.pilot_places), np.complex64),
        np.empty(len(long.pilot_places), np.float32),
    )
    for symbol in range(frame.symbols_read, frame.symbols):
        end, early = _end_of(long, mode, symbol + 1), frame.advance + drift(frame)
        if frame.start + end - early > stream.end:
            frame.symbols_read, frame.awaited = symbol, frame.start + end - early
            return IN_LONG_DATA
        spectra, signs = (
            _spectra(stream, long, frame, _SIZE, end, early),
            long.pilots[symbol % len(long.pilots)],
        )
        for n, place in enumerate(long.pilot_places):
            heard[n] = power[n] = 0
            for number in range(antennas):
                heard[n] += (
                    spectra[number, tones[place]] * long.pilot_channel[number, n].conjugate() * signs[n]
                )
                power[n] += simd.squared(long.pilot_channel[number, n])
        move_loops(frame, end)
        pilot_tones = _pilots_of(long.pilot_tones, 0)[()]
        turned = _pilots_of(heard, 0)[()] * simd.phasors(
            pilot_tones * -frame.tilt.value - _wrapped(frame.phase.value)
        )
        is_there = correct_by_pilots(frame, turned, _pilots_of(power, 0)[()], pilot_tones)
        frame.absence = max(frame.absence - 1, 0) if is_there else frame.absence + 1
        if frame.absence * _CLOSER >= GONE:
            return DOUBTFUL
        points = received[symbol % _AT_ONCE]
        for number in range(antennas):
            for n, place in enumerate(places):
                points[number, n] = spectra[number, tones[np.uint64(place)] & _SIZE - 1]
        _undo_track(long, frame, points)
        if (symbol + 1) % _AT_ONCE == 0 or symbol + 1 == frame.symbols:
            _deliver(long, frame, mode, work, symbol - symbol % _AT_ONCE, received[: symbol % _AT_ONCE + 1])
    return AT_END


@simd.inlined
def _wrapped(angle: float) -> float:
    return float(angle - math.tau * np.rint(angle * (1 / math.tau)))


@simd.inlined
def _undo_track(long: LongSymbols, frame: Any, points: Complexes) -> None:
    count, angle = points.shape[1], _wrapped(frame.phase.value)
    counting = simd.columns(_COUNTING, 0)[()]
    for block in range(simd.block_count(count)):
        start = simd.block_start(block, count)
        turns = simd.phasors(simd.columns(long.data_tones, start)[()] * -frame.tilt.value - angle)
        is_new = counting >= block * simd.WIDTH - start  # The last block overlaps.
        turns = simd.complex_of(simd.where(is_new, turns.real, 1.0), simd.where(is_new, turns.imag, 0.0))
        for number in range(len(points)):
            simd.columns(points, start)[number] *= turns


@simd.inlined
def _deliver(long: LongSymbols, frame: Any, mode: Any, work: Any, first: int, received: Complexes) -> None:
    """Put the soft bits of these symbols, from the `first` on, in their places in `work.soft`."""
    (symbols, antennas, tones), rows, width = received.shape, mode.streams * mode.bits, mode.code.width
    channel, noise = (
        simd.with_shape(long.channel, (antennas, mode.streams, tones)),
        simd.with_shape(long.noise, (antennas, tones)),
    )
    llr = simd.with_shape(long.llr, (mode.streams, mode.bits, symbols * tones))
    write_frame_llrs(received, channel, noise, mode.half_spacing, llr)
    if not first:
        weakest = 1e-9
        for column, tone in np.ndindex(mode.streams, tones):
            weakest += abs(llr[column, mode.bits - 1, tone]) / (mode.streams * tones)
        frame.soft_scale = soft_scale_for(weakest)
    by_row, order = (
        simd.with_shape(long.llr, (rows, symbols, tones)),
        long.orders[frame.mode - long.first_mode],
    )
    rounded, scale, limit = (
        np.zeros(rows * tones + 1, np.int8),
        np.float32(frame.soft_scale),
        np.float32(SOFT_LIMIT),
    )
    for symbol in range(symbols):
        for row in range(rows):
            for tone in range(tones):
                rounded[np.uint64(1 + row * tones + tone)] = np.rint(
                    min(max(by_row[row, symbol, tone] * scale, -limit), limit)
                )
        at = (first + symbol) * width
        for place in range(width):
            work.soft[np.uint64(at + place)] = rounded[np.uint32(order[place] + 1)]
