"""The block pass: one kernel call takes a block of samples at 20 MS/s to a table of frames.

It reads one frame at a time, in the stages of `reception.py`, and no stage reads beyond the position that it
has waited for. So where blocks end changes nothing. Its search and its timing are the full front end's. What
it notices and cannot read is a *doubt*, for the full front end to look at.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Doubles, Indices
from streamrx.stages.first_pass import psdu
from streamrx.stages.first_pass.long_symbols import LongSymbols, read_long_data, read_long_training
from streamrx.stages.first_pass.payload import margin_of, read_data, read_training
from streamrx.stages.first_pass.preamble import await_l_sig, read_l_sig, read_later_field, read_sig_a
from streamrx.stages.first_pass.reception import (
    ANTENNAS,
    AT_END,
    AT_L_SIG,
    AT_LATER_FIELD,
    AT_LONG_TRAINING,
    AT_SIG_A,
    AT_TRAINING,
    DOUBTFUL,
    FRAME,
    IN_DATA,
    IN_LONG_DATA,
    SEARCHING,
    Stream,
)
from streamrx.stages.first_pass.tables import MOST_STREAMS, Fields, Modes, Pilots, Tables, examples, tables
from streamrx.stages.first_pass.tables import facts_of as facts_of
from streamrx.stages.first_pass.tracking import drift
from streamrx.stages.frontend.finder import SAME_PREAMBLE
from streamrx.stages.frontend.fourier import ROWS, eight
from streamrx.stages.frontend.history import MARGIN, History
from streamrx.stages.frontend.level import preamble_power
from streamrx.stages.frontend.search import detection, timing
from streamrx.stages.frontend.search.detection import BLOCK, Candidate
from streamrx.stages.measure import LOWEST_SNR, Csi
from streamrx.stages.phy import mac
from streamrx.stages.phy.ofdm import LEGACY_FFT, SAMPLE_RATE

_SHORTFALL = 8
"""What the last symbol of a stream may lack and still be worth decoding."""
_SAME_BURST = 2 * SAME_PREAMBLE
"""A suspect that lies closer than this to a start, or to another suspect, is the same burst."""
_OVERLAP = 2 * BLOCK
"""How much a frame may seem to begin before the one before it has ended."""
_UNSETTLED = timing.FURTHEST + BLOCK // 2
"""How far before the next block to be searched a frame may yet be found to start."""
_MOST_BLOCKS = 256
"""Searched at once."""
_NOWHERE = np.iinfo(np.int64).max // 2

ROW = np.dtype(
    [
        ("start", np.int64),  # As `Burst` has it, and the next
        ("end", np.int64),
        ("samples", np.int64),  # As announced
        ("mode", np.int64),  # For `facts_of`, as is the next
        ("signal", np.int64),
        ("length", np.int64),
        ("snr_db", np.float64),
        ("least_snr", np.float64),  # The weaker antenna's, and not in dB
        ("cfo_hz", np.float64),
        ("power", np.float64),  # As `preamble_power` gives it
        ("noise_deviations", np.float64, ANTENNAS),  # In the samples' units, for a tone
        ("margin", np.float64),  # See `margin_of`. A sound frame's is not measured, and is infinite.
        ("psdu", np.int64),  # Its offset in `Findings.data`
        ("first_mpdu", np.int64),
        ("mpdu_count", np.int64),
        ("is_sound", np.bool_),
    ],
    align=True,
)
_STATE = np.dtype(
    [
        ("frame", FRAME),
        ("first", np.int64),  # Where the stream began
        ("searched", np.int64),  # The next block
        ("floor", np.int64),  # No further frame or doubt starts before this.
        ("last_failure", np.int64),  # The start of the latest preamble that gave no sound frame
        ("last_header", np.int64),  # The same among those whose signal fields were valid
        ("suspect", np.int64),  # A doubt, unless a preamble turns up close to it
        ("is_rise", np.bool_),  # Whether it is only one in energy
        # How much of each output has been filled
        ("frames", np.int64),
        ("mpdus", np.int64),
        ("data", np.int64),
        ("doubts", np.int64),
    ],
    align=True,
)


class Findings(NamedTuple):
    """Frames and doubts, each in the order of their starts."""

    frames: NDArray[np.void]
    """Of `ROW`."""
    mpdus: Indices
    """(n, 3): each one's offset in its PSDU, its length, and whether its FCS is right."""
    data: bytes
    channels: Complexes | None
    """(frames, antennas, streams, bins), if they were asked for."""
    doubts: Counts
    """Positions that the full front end must look at, as it must at the frames that are not sound."""
    rises: Counts
    """Those of them where only the energy rose."""

    def csi(self, row: int) -> Csi:
        """The training's estimate for that frame."""
        assert self.channels is not None
        format = examples()[self.frames["mode"][row]].users[0].format
        channel = self.channels[row, :, : format.streams].take(format.data_tones, axis=2)
        variance = np.full(channel.shape, 1 / len(format.training.ends), np.float32)
        gain = self.frames["noise_deviations"][row, : len(channel), None] * math.sqrt(
            format.plan.used_tones / LEGACY_FFT
        )
        return Csi(format.data_tones.copy(), channel, variance).with_gain(gain.repeat(format.tones, axis=1))


class _Outputs(NamedTuple):
    frames: Any
    mpdus: Any
    data: Any
    channels: Any
    doubts: Any


class BlockPass:
    """For one or two antennas that share an oscillator."""

    def __init__(self, antennas: int, with_csi: bool = False) -> None:
        if not 1 <= antennas <= ANTENNAS:
            raise ValueError(f"the block pass takes 1 to {ANTENNAS} antennas, not {antennas}")
        self._antennas, self._tables, self._states = antennas, tables(), simd.aligned_record(_STATE)
        self._long = LongSymbols()
        self._scratch = psdu.new_workspace(), *detection.new_scratch(antennas, _MOST_BLOCKS)
        self._state: Any = self._states[0]
        rows = 128
        self._outputs = _Outputs(
            np.zeros(rows, ROW),
            np.zeros(16 * rows, mac.MPDU),
            np.zeros(512 * rows, np.uint8),
            np.zeros((rows if with_csi else 0, antennas, MOST_STREAMS, LEGACY_FFT), np.complex64),
            np.zeros((rows, 2), np.int64),
        )
        self.restart(0)

    def restart(self, position: int) -> None:
        """Go on from there, as `History.restart` does."""
        self._states.view(np.uint8)[:] = 0
        state = self._state
        state["frame"]["antenna_count"], state["first"], state["suspect"] = self._antennas, position, _NOWHERE
        # Searching the zeros before the stream finds a frame that lacks its first samples.
        state["searched"], state["floor"] = position - 4 * BLOCK, position - MARGIN
        state["last_failure"] = state["last_header"] = position - MARGIN
        self.position = position
        """Every frame and doubt before this has been reported. The history must go back `MARGIN` further."""
        self.awaited: float = math.inf
        """How far the stream must come for a frame that lacks only its last symbol, if there is one."""

    def read(self, history: History, is_last: bool = False) -> Findings | None:
        """All that the samples so far complete.

        If they are the last, `MARGIN` zeros must follow them. Nothing is then left waiting.
        """
        if len(history.samples) != self._antennas or history.origin > self.position - MARGIN:
            raise ValueError("the history lacks samples that the block pass needs")
        stream = history.samples, history.origin, history.end, is_last
        while not (
            result := _read(*stream, *self._tables, self._states, self._long, *self._scratch, *self._outputs)
        )[0]:
            self._outputs = _Outputs(*map(_doubled, self._outputs))
        _, position, awaited, frames, mpdus, data, doubts = result
        self.position = history.end if is_last else max(self.position, position)
        self.awaited = math.inf if awaited == _NOWHERE else awaited
        if not (frames or doubts):
            return None
        outputs = self._outputs
        return Findings(
            outputs.frames[:frames].copy(),
            outputs.mpdus[:mpdus].view(np.int32).reshape(-1, 3).copy(),  # Its padding is zeros.
            outputs.data[:data].tobytes(),
            outputs.channels[:frames].copy() if len(outputs.channels) else None,
            outputs.doubts[:doubts, 0].copy(),
            outputs.doubts[:doubts, 0][outputs.doubts[:doubts, 1] > 0],
        )


def _doubled(array: NDArray[Any]) -> NDArray[Any]:
    longer = np.zeros((2 * len(array), *array.shape[1:]), array.dtype)
    longer.ravel().view(np.uint8)[: array.nbytes] = array.ravel().view(np.uint8)  # Padding and all.
    return longer


@simd.kernel
def _read(
    samples: simd.Complexes2,
    origin: int,
    end: int,
    is_last: bool,
    fields: Fields,
    modes: Modes,
    pilots: Pilots,
    states: Annotated[NDArray[np.void], simd.writes(_STATE, 1)],
    long: LongSymbols,
    workspace: psdu.Workspace,
    space: detection.Space,
    found: simd.OutDoubles2,
    frames: Annotated[NDArray[np.void], simd.writes(ROW, 1)],
    mpdus: Annotated[NDArray[np.void], simd.writes(mac.MPDU, 1)],
    data: simd.OutBits1,
    channels: simd.OutComplexes4,
    doubts: simd.OutCounts2,
) -> tuple[bool, int, int, int, int, int, int]:
    """Returns whether it is done; `position` and `awaited`; and how much of four outputs it has filled.

    If it is not done, an output is full, and it goes on when it is given longer ones.
    """
    state: Any = states[0]
    frame, work, known = state.frame, workspace[0], Tables(fields, modes, pilots)
    stream = Stream(samples, origin, end + _SHORTFALL * is_last)
    outputs = _Outputs(frames, mpdus, data, channels, doubts)
    last_block = end - 1 if is_last else end - timing.LOOKAHEAD + BLOCK // 2
    while state.searched <= last_block or frame.stage != SEARCHING:
        if not _has_room(state, outputs):
            return False, 0, 0, 0, 0, 0, 0
        if frame.stage == SEARCHING:
            blocks = min((last_block - state.searched) // BLOCK + 1, _MOST_BLOCKS)
            frame.stage = _search(stream, state, blocks, space, found, doubts)
        elif frame.stage == DOUBTFUL or (is_last and frame.awaited > stream.end):
            _doubt(state, frame.start, False, doubts)
            frame.stage, state.last_failure = SEARCHING, frame.start
            state.last_header = frame.start if frame.has_later_field else state.last_header
        elif frame.awaited > stream.end:
            break
        elif frame.stage == AT_L_SIG:
            frame.stage = read_l_sig(stream, known, frame, work)
        elif frame.stage == AT_LATER_FIELD:
            frame.stage = read_later_field(stream, known, frame, work)
        elif frame.stage == AT_TRAINING:
            frame.stage = read_training(stream, known, frame)
        elif frame.stage == IN_DATA:
            frame.stage = read_data(stream, known, frame, work)
        elif frame.stage == AT_SIG_A:  # The table of channels has no room for its tones.
            frame.stage = DOUBTFUL if len(channels) else read_sig_a(stream, known, long, frame, work)
        elif frame.stage == AT_LONG_TRAINING:
            frame.stage = read_long_training(stream, long, frame, modes[frame.mode])
        elif frame.stage == IN_LONG_DATA:
            frame.stage = read_long_data(stream, long, frame, modes[frame.mode], work)
        else:
            frame.stage = _finish(stream, known, state, work, outputs, end if is_last else _NOWHERE)

    position = max(state.searched - _UNSETTLED, state.floor)
    if state.suspect != _NOWHERE and (is_last or state.suspect + _SAME_BURST <= position):
        if state.suspect < end - BLOCK:  # Else it is the step from the receiver's DC to the zeros.
            _doubt(state, state.suspect, state.is_rise, doubts)
        state.suspect = _NOWHERE
    filled = state.frames, state.mpdus, state.data, state.doubts
    state.frames = state.mpdus = state.data = state.doubts = 0
    if frame.stage == SEARCHING:
        return True, min(position, state.suspect), _NOWHERE, filled[0], filled[1], filled[2], filled[3]
    is_ending = frame.stage in (IN_DATA, IN_LONG_DATA) and frame.symbols_read == frame.symbols - 1
    return (
        True,
        frame.start,
        frame.awaited if is_ending else _NOWHERE,
        filled[0],
        filled[1],
        filled[2],
        filled[3],
    )


@simd.inlined
def _has_room(state: Any, outputs: _Outputs) -> bool:
    """For all that the next step can add."""
    length = state.frame.length if state.frame.stage == AT_END else 0
    return bool(
        state.frames < len(outputs.frames)
        and state.mpdus + mac.most_mpdus(length) <= len(outputs.mpdus)
        and state.data + length <= len(outputs.data)
        and state.doubts + _MOST_BLOCKS * BLOCK // _SAME_BURST + 4 <= len(outputs.doubts)
    )


@simd.inlined
def _search(stream: Stream, state: Any, blocks: int, space: Doubles, found: Doubles, doubts: Counts) -> int:
    """Through so many blocks, or up to the first periodic candidate in them."""
    first = state.searched
    state.searched += blocks * BLOCK
    count = detection.find_candidates(stream.samples, first - stream.origin, blocks, True, space, found)
    for n in range(count):
        candidate = Candidate(first + int(found[n, 0]), found[n, 1], found[n, 2], found[n, 3])
        if candidate.periodicity:
            state.searched = candidate.position + BLOCK // 2 + BLOCK
            return _synchronise(stream, state, candidate, doubts)
        _suspect(state, candidate.position, True, doubts)
    return SEARCHING


@simd.inlined
def _synchronise(stream: Stream, state: Any, candidate: Candidate, doubts: Counts) -> int:
    """Begin a frame, if the candidate is a new preamble."""
    frame, (position, periodicity, cfo, cfo_beside_tone) = state.frame, candidate
    is_known = detection.is_later_short_training(candidate, state.last_header)
    if is_known or position + timing.FURTHEST < state.floor:
        return SEARCHING
    in_columns = Candidate(position - stream.origin, periodicity, cfo, cfo_beside_tone)
    verdict, column, frame.cfo = timing.lock_at(stream.samples, in_columns, frame.dc, frame.gain)
    frame.start, frame.live = stream.origin + column, 0
    if verdict in (timing.UNLOCKED, timing.MIRRORED) and periodicity > timing.UNMISTAKABLE:
        _suspect(state, position, False, doubts)
    if verdict != timing.LOCKED or frame.start < state.floor:
        return SEARCHING
    if state.suspect <= frame.start - _SAME_BURST:
        _doubt(state, state.suspect, state.is_rise, doubts)
    state.suspect, state.floor = _NOWHERE, frame.start + _OVERLAP
    for antenna in range(frame.antenna_count):
        frame.live += frame.gain[antenna] != 0
    return await_l_sig(frame)


@simd.inlined
def _suspect(state: Any, position: int, is_rise: bool, doubts: Counts) -> None:
    """Note a rise in energy, or a short training with no long one."""
    if position >= state.floor and abs(position - state.last_failure) >= _SAME_BURST:
        if state.suspect <= position - _SAME_BURST:
            _doubt(state, state.suspect, state.is_rise, doubts)
            state.suspect = _NOWHERE
        if state.suspect == _NOWHERE:
            state.suspect, state.is_rise = position, True
        state.is_rise &= is_rise


@simd.inlined
def _doubt(state: Any, position: int, is_rise: bool, doubts: Counts) -> None:
    doubts[state.doubts, 0], doubts[state.doubts, 1] = max(position, state.first), is_rise
    state.doubts += 1


@simd.inlined
def _finish(stream: Stream, known: Tables, state: Any, work: Any, outputs: _Outputs, last: int) -> int:
    """Decode the frame and enter it. The search then skips it, if it is sound."""
    frame, row = state.frame, outputs.frames[state.frames]
    mode = known.modes[frame.mode]
    field, octets = known.fields[mode.field], outputs.data[state.data : state.data + frame.length]
    psdu.decode_psdu(mode.code, frame.length, psdu.PATIENCE, work, octets)
    aggregation = field.has_vht_framing or frame.signal & field.aggregation != 0
    count, is_sound = mac.list_mpdus(octets, aggregation, field.has_vht_framing, outputs.mpdus[state.mpdus :])

    start = frame.start + frame.delay
    row.start = max(start, state.first)
    row.end = min(start + frame.samples - drift(frame), last)
    row.mode, row.signal, row.length, row.samples = frame.mode, frame.signal, frame.length, frame.samples
    row.snr_db, row.least_snr = 10 * math.log10(max(frame.snr, LOWEST_SNR)), frame.least_snr
    row.cfo_hz = (frame.cfo + frame.phase.rate) * SAMPLE_RATE / math.tau
    row.power = preamble_power(stream.samples, frame.start - stream.origin, 1)
    row.is_sound, row.margin = is_sound, math.inf if is_sound else margin_of(frame, mode, work)
    row.psdu, row.first_mpdu, row.mpdu_count = state.data, state.mpdus, count
    if len(outputs.channels):
        for antenna in range(frame.antenna_count):
            trained, gain = simd.in_place(frame.antennas[antenna].trained), np.float64(frame.gain[antenna])
            row.noise_deviations[antenna] = math.sqrt(frame.noise[antenna]) / gain if gain else 0.0
            for n in range(MOST_STREAMS * ROWS):
                column, bins = n // ROWS, n % ROWS
                eight(outputs.channels, ROWS * bins)[state.frames, antenna, column] = trained[column, bins]
    state.frames, state.mpdus, state.data = state.frames + 1, state.mpdus + count, state.data + frame.length

    if is_sound:
        state.floor = row.end - _OVERLAP
        skipped = state.floor - detection.RISE_LEAD - state.searched
        state.searched += max(skipped, 0) // BLOCK * BLOCK
    else:
        state.floor = frame.start + SAME_PREAMBLE
        state.last_failure = state.last_header = frame.start
    return SEARCHING
