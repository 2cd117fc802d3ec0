"""The block pass's first stages of a frame: the noise, and the signal fields."""

import math
from typing import Any

import numpy as np

from streamrx.stages import simd
from streamrx.stages.codes.padding import QUARTERS, capacity
from streamrx.stages.first_pass.equaliser import deliver, demap, equalise, train
from streamrx.stages.first_pass.long_symbols import LongSymbols, await_long_training
from streamrx.stages.first_pass.payload import await_training
from streamrx.stages.first_pass.psdu import decode_signal, fits, symbol_count
from streamrx.stages.first_pass.reception import (
    AT_L_SIG,
    AT_LATER_FIELD,
    AT_SIG_A,
    DOUBTFUL,
    Stream,
    tuning_of,
)
from streamrx.stages.first_pass.tables import L_SIG, SIGNAL_BITS, SIGNAL_MODE, Tables
from streamrx.stages.first_pass.tracking import correct, follow_pilots, retune, take_spectra
from streamrx.stages.frontend.fourier import ROWS, eight, eight_of
from streamrx.stages.frontend.ofdm.dc import fit_dc
from streamrx.stages.frontend.ofdm.signal_symbols import EARLY, ENDS, FLOOR
from streamrx.stages.phy.ofdm import L_LTF, L_LTF_ENDS, LEGACY_FFT, LEGACY_PLAN, LEGACY_TONES, SIG_ENDS

_UP_TO_L_SIG = ENDS[: len(L_LTF_ENDS) + 1]
_OCCUPIED = np.abs(L_LTF).astype(np.float32)
_TONES = len(LEGACY_TONES)
_SYMBOL = LEGACY_PLAN.symbol_samples
_SOFT_BITS = 2 * SIGNAL_BITS
_REPEATED = 0.7
"""A correlation with L-SIG's soft bits that HE reaches at 0 dB, and data hardly ever."""


@simd.inlined
def await_l_sig(frame: Any) -> int:
    frame.awaited, frame.has_later_field = frame.start + SIG_ENDS[0] - EARLY, False
    return AT_L_SIG


@simd.inlined
def read_l_sig(stream: Stream, tables: Tables, frame: Any, work: Any) -> int:
    fit_dc(stream.samples, tuning_of(stream, frame), 1, LEGACY_FFT, _UP_TO_L_SIG, EARLY)
    _measure_noise(stream, frame)
    frame.advance = EARLY
    train(stream, frame, tables.modes[SIGNAL_MODE])
    is_greenfield = _take_signal_symbol(stream, tables, frame, work, 0)
    if is_greenfield or not _parse(tables, L_SIG, decode_signal(work.soft[:], SIGNAL_BITS, work), frame):
        return DOUBTFUL
    if frame.mode != SIGNAL_MODE:
        return await_training(frame, tables.modes[frame.mode])
    frame.awaited = frame.start + SIG_ENDS[-1] - EARLY
    return AT_LATER_FIELD


@simd.inlined
def read_later_field(stream: Stream, tables: Tables, frame: Any, work: Any) -> int:
    """Later formats pose as the signal mode. The axes of the next two symbols tell them apart."""
    rotated = 0
    for number in range(1, len(SIG_ENDS)):
        rotated |= _take_signal_symbol(stream, tables, frame, work, number) << number - 1
    if not rotated and _is_l_sig_repeated(work):
        frame.awaited += _SYMBOL
        return AT_SIG_A if frame.length % 3 == 1 else DOUBTFUL
    if not rotated:
        return await_training(frame, tables.modes[SIGNAL_MODE])
    for row in range(len(tables.fields)):
        field = tables.fields[row]
        if field.rotated == rotated:
            word = decode_signal(work.soft[_SOFT_BITS:], field.symbols * SIGNAL_BITS, work)
            if _parse(tables, row, word, frame):
                return await_training(frame, tables.modes[frame.mode])
    return DOUBTFUL


@simd.inlined
def read_sig_a(stream: Stream, tables: Tables, long: LongSymbols, frame: Any, work: Any) -> int:
    """After a repeated L-SIG. The four tones that the legacy training lacks count as erased."""
    _take_signal_symbol(stream, tables, frame, work, len(SIG_ENDS))
    for row in range(len(tables.fields)):
        field = tables.fields[row]
        if field.order_mode:
            like = tables.modes[field.order_mode]
            deliver(frame, like, work, 1)
            word = decode_signal(work.soft[:], like.code.width, work)
            if _choose_mode(tables, row, word, frame):
                return await_long_training(long, frame, tables.modes[frame.mode], word)
    return DOUBTFUL


@simd.inlined
def _measure_noise(stream: Stream, frame: Any) -> None:
    """From the difference of the long training's periods. The turn between them corrects the tuning."""
    frame.noise[0] = frame.noise[1] = 1.0
    retune(frame, 0.0, 0.0)
    take_spectra(stream, frame, L_LTF_ENDS[0] - EARLY)
    for number in range(frame.antenna_count):
        antenna = frame.antennas[number]
        for row in range(ROWS):
            simd.in_place(antenna.trained)[0, row] = simd.in_place(antenna.spectrum)[row]
    take_spectra(stream, frame, L_LTF_ENDS[1] - EARLY)
    matches, strength, frame.freedom = 0j, 1e-9, _TONES
    for number in range(frame.antenna_count):
        antenna = frame.antennas[number]
        first, second = simd.in_place(antenna.trained), simd.in_place(antenna.spectrum)
        products, residuals = eight_of(0j), eight_of(0.0)
        for row in range(ROWS):
            products += second[row] * simd.conjugate(first[0, row]) * eight(_OCCUPIED, ROWS * row)[()]
        match = np.complex128(simd.total(products))
        size = math.sqrt(simd.squared(match) + 1e-30)
        for row in range(ROWS):
            difference = second[row] - first[0, row] * (match * (1 / size))
            residuals += simd.power(difference) * eight(_OCCUPIED, ROWS * row)[()]
        frame.noise[number] = noise = max(simd.total(residuals) / (2 * frame.freedom), FLOOR)
        frame.misfit[number] = simd.total(residuals) / (2 * noise)
        matches, strength = matches + match * (1 / noise), strength + size / noise
    turn = simd.angle_of(matches * simd.phasor(-frame.cfo * LEGACY_FFT))
    retune(frame, turn / LEGACY_FFT, 1 / (strength * LEGACY_FFT**2))


@simd.subroutine
def _take_signal_symbol(stream: Stream, tables: Tables, frame: Any, work: Any, number: int) -> bool:
    """Write the soft bits of L-SIG, or of the symbol so many after it. Returns whether it lies on the Q axis.

    Squaring takes the data off BPSK, so all tones help to find the axis and the phase.
    """
    mode, end = tables.modes[SIGNAL_MODE], SIG_ENDS[0] + number * _SYMBOL
    take_spectra(stream, frame, end - EARLY)
    follow_pilots(frame, mode, tables.pilots[mode.first_pilots + number], end, EARLY)
    equalise(frame, 1, end, EARLY)
    points, snrs = simd.in_place(frame.points), simd.in_place(frame.snrs)
    squares, weights = eight_of(0j), eight_of(0.0)
    for row in range(ROWS):
        share = 1 / (1 + 2 * snrs[0, row])
        squares += points[0, row] * points[0, row] * share
        weights += 4 * snrs[0, row] * snrs[0, row] * share
    square, weight, before = np.complex128(simd.total(squares)), simd.total(weights), frame.phase.value
    is_rotated = bool(square.real < 0)
    correct(frame.phase, weight * simd.angle_of(-square if is_rotated else square) / 2, weight)
    turn = simd.phasor(before - frame.phase.value - is_rotated * math.pi / 2)
    for row in range(ROWS):
        points[0, row] *= turn
    demap(frame, mode)
    deliver(frame, mode, work, number)
    _add_misfit(frame, mode, turn)
    return is_rotated


@simd.inlined
def _add_misfit(frame: Any, mode: Any, turn: complex) -> None:
    """Learn more of the noise from a signal symbol, whose points are real once they have had this `turn`."""
    for number in range(frame.antenna_count):
        antenna, errors = frame.antennas[number], eight_of(0.0)
        for row in range(ROWS):
            heard = simd.in_place(antenna.spectrum)[row] * simd.in_place(frame.turns)[row] * turn
            channel = simd.in_place(antenna.trained)[0, row]
            expected = simd.where(simd.in_place(frame.points)[0, row].real > 0, channel, -channel)
            errors += simd.power(heard - expected) * simd.in_place(mode.is_data)[row]
        frame.misfit[number] += simd.total(errors) / (1 + 1 / mode.training_symbols)
    frame.freedom += mode.tones


@simd.inlined
def _is_l_sig_repeated(work: Any) -> bool:
    agreement = most = 0
    for n in range(_SOFT_BITS):
        product = work.soft[n] * work.soft[_SOFT_BITS + n]
        agreement, most = agreement + product, most + abs(product)
    return agreement > _REPEATED * most


@simd.subroutine
def _parse(tables: Tables, row: int, word: int, frame: Any) -> bool:
    """Whether that field is valid, and announces what can be read. If so, the frame is given its facts."""
    if not _choose_mode(tables, row, word, frame):
        return False
    mode = tables.modes[frame.mode]
    length = _length_of(tables.fields[row], mode, word, SIG_ENDS[0] + frame.symbols * _SYMBOL)
    if mode.streams > frame.live or not fits(mode.code, length):
        return False
    frame.length, frame.symbols = length, symbol_count(mode.code, length)
    return bool(mode.preamble_samples + frame.symbols * (LEGACY_FFT + mode.guard) <= mode.longest)


@simd.subroutine
def _choose_mode(tables: Tables, row: int, word: int, frame: Any) -> bool:
    """Whether that field is valid, and names a mode. If so, the frame is given that."""
    field = tables.fields[row]
    check = field.check_of_zeros
    for bit in range(field.checked_bits):
        check ^= field.check_of_bit[bit] * (word >> bit & 1)
    if word & field.check_mask != check:
        return False
    frame.has_later_field = row != L_SIG
    if 0 < word & field.one_user < field.one_user:
        return False
    for number in range(field.first_mode, field.first_mode + field.modes):
        if word & field.mode == tables.modes[number].key:
            frame.mode, frame.signal = number, word & ~field.length & (1 << field.checked_bits) - 1
            return True
    return False


@simd.inlined
def _length_of(field: Any, mode: Any, word: int, legacy_samples: int) -> int:
    """The PSDU's, from its own field or else from the time that L-SIG has announced (21.3.20)."""
    if field.length:
        return int((word & field.length) // (field.length & -field.length))
    symbols = (legacy_samples - mode.preamble_samples) // (LEGACY_FFT + mode.guard)
    symbols -= mode.has_short_guard and word & field.one_symbol_fewer != 0
    symbols -= mode.code.is_ldpc and word & field.added_symbol != 0
    return capacity(mode.code, QUARTERS * symbols)
