"""The frame formats as the block pass has them: rows of numbers, worked out from each `Phy`.

A *field* is one format's signal field. A *mode* is a `FrameFormat` with one of its guard intervals. Whatever
has no row is left to the full front end.
"""

from contextlib import suppress
from functools import cache, lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.first_pass.psdu import CODE, code_row, soft_order
from streamrx.stages.frontend.fourier import ROWS
from streamrx.stages.llr import half_spacing
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.legacy import LEGACY, SIG_RATE, bits_of, legacy_format, word_of
from streamrx.stages.phy.ofdm import LEGACY_FFT, LEGACY_PLAN, LONGEST_ANNOUNCED
from streamrx.stages.phy.ppdu import Facts, Flags, Phy, Ppdu
from streamrx.stages.phy.registry import PHYS
from streamrx.stages.phy.repeated import code_of

MOST_STREAMS = 2
MOST_BITS = 8
"""In a constellation point."""
PILOTS = len(LEGACY_PLAN.pilot_tones)
SIGNAL_BITS = legacy_format(SIG_RATE).data_bits
"""In one symbol of a signal field."""
PUNCTURED = MOST_STREAMS * MOST_BITS * LEGACY_FFT
"""A symbol's soft bits lie in (streams, bits, bins), and this place after them holds a zero."""
WIDEST = 2 * PUNCTURED
"""Room for them in code order."""
L_SIG = SIGNAL_MODE = 0
"""The row of L-SIG among the fields, and that of the mode in which all signal fields are sent."""

_TRAINING_SYMBOLS = 2
_BINS = ROWS, ROWS
_MASKS = "mode", "length", "one_symbol_fewer", "added_symbol", "aggregation", "one_user"

FIELD = np.dtype(
    [
        ("symbols", np.int64),
        ("rotated", np.int64),  # Bit n is set if symbol n lies on the Q axis.
        ("checked_bits", np.int64),
        ("check_mask", np.int64),
        ("check_of_zeros", np.int64),  # This and the next are in the check's own place.
        ("check_of_bit", np.int64, 2 * SIGNAL_BITS),  # What each checked bit changes
        *((mask, np.int64) for mask in _MASKS),  # As in `SignalLayout`
        ("first_mode", np.int64),
        ("modes", np.int64),
        ("has_vht_framing", np.bool_),
        ("order_mode", np.int64),  # If it follows a repeated L-SIG: a mode whose bits lie as its own. Else 0.
    ],
    align=True,
)
MODE = np.dtype(
    [
        ("key", np.int64),  # The bits of its signal field that choose it
        ("field", np.int64),
        ("guard", np.int64),
        ("has_short_guard", np.bool_),
        ("streams", np.int64),
        ("bits", np.int64),  # In a point
        ("half_spacing", np.float64),  # Of neighbouring points
        ("preamble_samples", np.int64),
        ("longest", np.int64),
        ("code", CODE),
        ("first_pilots", np.int64),  # Its rows of `Tables.pilots`, as in `FrameFormat.pilots`
        ("pilot_period", np.int64),
        ("signal_symbols", np.int64),  # Between the training and the data
        ("pilot_tones", np.float32, PILOTS),
        ("pilot_bins", np.int64, PILOTS),
        ("tones", np.int64),
        ("training_symbols", np.int64),
        ("training_ends", np.int64, _TRAINING_SYMBOLS),
        ("training", np.float32, (_TRAINING_SYMBOLS, MOST_STREAMS, *_BINS)),
        ("is_data", np.float32, _BINS),
        ("has_neighbours", np.float32, _BINS),  # Whether each stream's channel shows here and on both sides
        ("order", np.uint16, WIDEST),  # Where each of the code's soft bits is found
    ],
    align=True,
)
PILOT_SIGNS = np.dtype([("signs", np.float32, (MOST_STREAMS, PILOTS))])

Fields = Annotated[NDArray[np.void], simd.writes(FIELD, 1)]
Modes = Annotated[NDArray[np.void], simd.writes(MODE, 1)]
Pilots = Annotated[NDArray[np.void], simd.writes(PILOT_SIGNS, 1)]


class Tables(NamedTuple):
    fields: Any
    modes: Any
    pilots: Any


@cache
def tables() -> Tables:
    ppdus, phys = examples(), _phys()
    fields, modes = np.zeros(len(phys), FIELD), np.zeros(len(ppdus), MODE)
    modes["field"] = [phys.index(ppdu.phy) for ppdu in ppdus]
    fields["modes"] = np.bincount(modes["field"])
    fields["first_mode"] = fields["modes"].cumsum() - fields["modes"]
    for field, phy in zip(fields, phys, strict=True):
        _describe_field(field, phy)
    pilots: list[NDArray[np.void]] = []
    first_pilots: dict[int, int] = {}
    for row, ppdu in enumerate(ppdus):
        format, mode = ppdu.users[0].format, modes[row]
        if format.plan.fft_size > LEGACY_FFT:  # `long_symbols` has the rest.
            _describe_code(mode, format)
            mode["key"] = _word_of(ppdu) & fields[mode["field"]]["mode"]
            continue
        if id(format.pilots) not in first_pilots:
            first_pilots[id(format.pilots)] = sum(map(len, pilots))
            pilots.append(np.zeros(len(format.pilots), PILOT_SIGNS))
            pilots[-1]["signs"][:, : format.pilots.shape[1]] = format.pilots
        if ppdu.guard == format.plan.guard:
            _describe_format(mode, format)
        else:
            modes[row] = modes[row - 1]
        mode["key"] = _word_of(ppdu) & fields[mode["field"]]["mode"]
        mode["guard"], mode["has_short_guard"] = ppdu.guard, ppdu.guard < format.plan.guard
        mode["first_pilots"] = first_pilots[id(format.pilots)]
    return Tables(fields, modes, np.concatenate(pilots))


@cache
def examples() -> list[Ppdu]:
    """A frame of each mode. The short guard interval comes after the long one."""
    ppdus = []
    for phy in _phys():
        for streams in range(1, MOST_STREAMS + 1):
            for format in phy.plain_formats(streams):
                ppdus.append(phy.build(format, 1, Flags()))
                with suppress(ValueError):  # It has none.
                    ppdus.append(phy.build(format, 1, Flags(short_gi=True)))
    assert ppdus[SIGNAL_MODE].users[0].format is legacy_format(SIG_RATE)
    return ppdus


@lru_cache(maxsize=4096)
def facts_of(mode: int, signal: int) -> Facts:
    """`Ppdu.facts` of a frame with this mode and signal field. The length is not the frame's."""
    example = examples()[mode]
    phy, layout = example.phy, example.phy.layout
    assert layout
    bits = bits_of(layout.sealed(signal | _word_of(example) & layout.length), 2 * SIGNAL_BITS)
    ppdu = LEGACY.read_l_sig(bits) if phy is LEGACY else phy.read(bits, LONGEST_ANNOUNCED)
    assert isinstance(ppdu, Ppdu)
    return ppdu.facts()


@cache
def _phys() -> list[Phy]:
    return [LEGACY, *(phy for phy in PHYS.values() if phy.layout and phy is not LEGACY)]


def _word_of(ppdu: Ppdu) -> int:
    signal: Any = ppdu.signal
    return word_of(signal.bits())


def _describe_field(field: Any, phy: Phy) -> None:
    layout, axes = phy.layout, phy.axes or (1,)
    assert layout
    field["symbols"], field["rotated"] = len(axes), sum(1 << n for n, axis in enumerate(axes) if axis == 1j)
    count, of_zeros = layout.checked_bits, layout.sealed(0)
    field["checked_bits"], field["check_mask"] = count, (1 << layout.check_bits) - 1 << count
    field["check_of_zeros"] = of_zeros
    field["check_of_bit"][:count] = [layout.sealed(1 << bit) ^ 1 << bit ^ of_zeros for bit in range(count)]
    for mask in _MASKS:
        field[mask] = getattr(layout, mask)
    field["has_vht_framing"] = phy.has_vht_framing
    if not (phy.axes or phy is LEGACY):
        orders = (each.users[0].format.code.sources for each in examples())
        field["order_mode"] = next(
            n for n, each in enumerate(orders) if np.array_equal(each, code_of().sources)
        )


def _describe_code(mode: Any, format: FrameFormat) -> None:
    mode["streams"], mode["bits"], mode["tones"] = format.streams, format.bits_per_point, format.tones
    mode["half_spacing"], mode["code"] = half_spacing(format.bits_per_point), code_row(format)


def _describe_format(mode: Any, format: FrameFormat) -> None:
    plan, training, streams, bits = format.plan, format.training, format.streams, format.bits_per_point
    _describe_code(mode, format)
    mode["preamble_samples"], mode["longest"] = format.preamble_samples, format.longest
    mode["pilot_period"], mode["signal_symbols"] = len(format.pilots), len(format.signal_ends)
    mode["pilot_tones"] = plan.pilot_tones
    mode["pilot_bins"] = plan.pilot_tones % LEGACY_FFT

    mode["training_symbols"] = symbols = len(training.ends)
    mode["training_ends"][:symbols] = training.ends
    mode["training"][:symbols, :streams] = training.spectra.reshape(symbols, streams, *_BINS)
    mode["is_data"].put(plan.data_tones, 1)
    shows = training.sequence != 0
    if streams > 1 and training.shared_tones is not None:
        shows[training.shared_tones] = False
    mode["has_neighbours"].flat[1:-1] = shows[:-2] & shows[1:-1] & shows[2:]

    rows = MOST_BITS * np.arange(streams)[:, None] + np.arange(bits)
    places = LEGACY_FFT * rows[..., None] + plan.data_tones % LEGACY_FFT
    mode["order"] = PUNCTURED
    mode["order"][: format.code.width] = np.append(places, PUNCTURED)[soft_order(format)]
