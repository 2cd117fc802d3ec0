"""HE-SIG-B (27.3.11.8): which users a frame for several has, and which resource units.

The even subchannels carry one *content channel*, and the odd ones another. Each has a common block that lists
units, unless one unit fills the frame, and then a field for each user, two to a block.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.bits import FILLER
from streamrx.stages.limits import MAX_STREAMS
from streamrx.stages.phy import repeated
from streamrx.stages.phy.he import units
from streamrx.stages.phy.he.format import DCM_SCHEMES, Allotment
from streamrx.stages.phy.he.sig_a import SigA, fields_in
from streamrx.stages.phy.he.units import WHOLE, Unit
from streamrx.stages.phy.mimo import SUPPORTED_STREAMS
from streamrx.stages.phy.ofdm import subchannels
from streamrx.stages.phy.ppdu import Heard

NOBODY = 2046
"""The station whose unit is empty."""
EMPTY = 113
"""The allocation of a subchannel that has no users, or is punctured."""
FIRST_SYMBOL = 2
"""In a `Heard`."""
_MOST_MCS, _MANY = 5, 15
_FIELD_BITS = 21
_OF_ANY_USER = {"station": (0, 11), "mcs": (15, 4), "dcm": (19, 1), "ldpc": (20, 1)}
_ALONE = _OF_ANY_USER | {"streams": (11, 3), "beamformed": (14, 1)}
_SHARING = _OF_ANY_USER | {"configuration": (11, 4)}

Share = tuple[int, int, int]
"""A unit's size, its number within a subchannel, and the user fields that an allocation gives it."""


class Station(NamedTuple):
    """One user, as SIG-B or a trigger describes it."""

    own: Allotment
    id: int | None = None
    beamformed: bool = False
    fault: str | None = None
    """Why its description is of no use. Only its unit and its streams are then meant."""


class Common(NamedTuple):
    """The common blocks. They are empty if SIG-B is compressed."""

    allocations: tuple[int, ...] = ()
    """By subchannel."""
    centres: tuple[int, ...] = ()
    """For each 80 MHz, whether the unit at its centre has a user."""


class SigB(NamedTuple):
    common: Common
    symbols: int
    stations: list[Station]
    """By frequency, and then by stream."""


@cache
def allocations() -> list[tuple[Share, ...]]:
    """By value (Table 27-26). One that is reserved has nothing."""

    def pair(first: int, merged: int) -> list[Share]:
        """Two units of 52 tones, each whole if its bit is set, or else as two of 26."""
        halves = ((first, merged >> 1 & 1), (first + 1, merged & 1))
        small = [[(26, 2 * n - k + (n > 2), 1) for k in (1, 0)] for n, _ in halves]
        return [
            share
            for (n, is_whole), two in zip(halves, small, strict=True)
            for share in ([(52, n, 1)] if is_whole else two)
        ]

    centre, eight, four = (26, 5, 1), range(1, 9), range(1, 5)
    rows: list[list[Share]] = [[*pair(1, n >> 2), centre, *pair(3, n)] for n in range(16)]
    rows += [[*pair(1, 3), (106, 2, users)] for users in eight]
    rows += [[(106, 1, users), *pair(3, 3)] for users in eight]
    rows += [[*pair(1, n), centre, (106, 2, users)] for n in range(4) for users in eight]
    rows += [[(106, 1, users), centre, *pair(3, n)] for n in range(4) for users in eight]
    rows += [[(106, 1, lower), (106, 2, upper)] for lower in four for upper in four]
    rows += [[*pair(1, 3), *pair(3, 3)], [(242, 1, 0)], [(484, 1, 0)], [(996, 1, 0)], *[[]] * 12]
    rows += [[(106, 1, lower), centre, (106, 2, upper)] for lower in eight for upper in eight]
    rows += [[(size, 1, users)] for size in (242, 484, 996) for users in eight]
    return [*map(tuple, rows), *[()] * (256 - len(rows))]


@cache
def configurations(users: int) -> list[tuple[int, ...]]:
    """How the users of one unit may share its streams, by the value of their field (Table 27-30)."""
    rising = combinations_with_replacement(range(1, SUPPORTED_STREAMS + 1), users)
    return [each[::-1] for each in rising if sum(each) <= MAX_STREAMS]


# Receiving


def read(sig: SigA, heard: Heard, most: int) -> SigB | int:
    """Or else how many symbols must have been `heard` to go on. It has no room for more than `most`.

    Raises `ValueError` if it is damaged, or makes no sense.
    """
    code, count = _code_of(sig), subchannels(sig.bandwidth_mhz)
    head, has = _head_bits(sig), len(heard.matched) - FIRST_SYMBOL
    if has < (needed := -(-head // code.data_bits)):
        return _within(needed, most)
    turns, bits = _turns(sig), code.sources.shape[1]
    llrs = (
        repeated.llrs_of(heard, slice(FIRST_SYMBOL, None), slice(n, None, 2), bits, turns)
        for n in range(min(count, 2))
    )
    channels = [repeated.steps_of(code, each) for each in llrs] if has else []
    common = Common() if sig.is_compressed else _common_in(channels, count)
    slots = _slots_of(sig, common)
    needed = symbols_for(sig, common)
    symbols = (
        needed
        if sig.is_compressed
        else max(needed, _MANY + 1)
        if sig.sig_b_count == _MANY
        else sig.sig_b_count + 1
    )
    if needed > symbols:
        raise ValueError(f"a SIG-B of {symbols} symbols, whose users need {needed}")
    if has < needed or symbols > most:
        return _within(needed if symbols <= most else symbols, most)
    words: dict[Unit, list[int | None]] = defaultdict(list)
    for steps, own in zip(channels, slots, strict=True):
        for unit, word in zip(own, _user_words(steps[head:], len(own)), strict=True):
            words[unit].append(word)
    by_frequency = sorted(words, key=lambda unit: units.tones_of(unit, count)[0])
    stations = [each for unit in by_frequency for each in _stations_on(unit, words[unit], sig.stbc)]
    return SigB(common, symbols, [each for each in stations if each.id != NOBODY])


def _within(symbols: int, most: int) -> int:
    if symbols > most:
        raise ValueError("L-SIG leaves no time for its SIG-B")
    return FIRST_SYMBOL + symbols


def _common_in(channels: list[Floats], count: int) -> Common:
    entries, has_centre = max(count // 2, 1), count >= 4
    words = [repeated.word_in(steps, 0, 8 * entries + has_centre) for steps in channels]
    if len(sound := [word for word in words if word is not None]) < len(words):
        raise ValueError("a damaged SIG-B")
    centres = tuple(word >> 8 * entries for word in sound) if has_centre else ()
    if count == 4 and centres[0] != centres[1]:
        raise ValueError("two halves of SIG-B that disagree on the unit at the centre")
    return Common(tuple(sound[n % 2] >> 8 * (n // 2) & 0xFF for n in range(count)), centres[: count // 4])


def _user_words(steps: Floats, count: int) -> list[int | None]:
    """None for a field whose block is damaged."""
    words: list[int | None] = []
    for first in range(0, count, 2):
        fields = min(count - first, 2)
        block = repeated.word_in(
            steps, first // 2 * repeated.block_size(2 * _FIELD_BITS), fields * _FIELD_BITS
        )
        words += [
            None if block is None else block >> n * _FIELD_BITS & (1 << _FIELD_BITS) - 1
            for n in range(fields)
        ]
    return words


def _stations_on(unit: Unit, words: list[int | None], stbc: int) -> list[Station]:
    is_shared = len(words) > 1
    described = [
        None if word is None else fields_in(word, _SHARING if is_shared else _ALONE) for word in words
    ]
    sound = [each for each in described if each]
    fault, counts = None, [1] * len(words)
    if is_shared and sound:
        values, known = {each["configuration"] for each in sound}, configurations(len(words))
        if len(values) == 1 and min(values) < len(known) and not stbc:
            counts = list(known[values.pop()])
        else:
            fault = "streams that MU-MIMO cannot have"
    elif sound:
        counts = [sound[0]["streams"] + 1 >> stbc or 1]
        fault = (
            "STBC and an odd number of space-time streams" if stbc and not sound[0]["streams"] % 2 else None
        )
    stations = []
    for n, each in enumerate(described):
        own = Allotment(0, counts[n], 1, 0, unit, sum(counts[:n]))
        if not each:
            stations.append(Station(own, fault="a damaged field in SIG-B"))
            continue
        own = own._replace(mcs=each["mcs"], ldpc=each["ldpc"], dcm=0 if is_shared else each["dcm"])
        stations.append(Station(own, each["station"], bool(each.get("beamformed", True)), fault))
    return stations


# Both ways


def symbols_for(sig: SigA, common: Common) -> int:
    """The fewest that hold it."""
    fields = max(map(len, _slots_of(sig, common)))
    bits = _head_bits(sig) + fields * _FIELD_BITS + -(-fields // 2) * repeated.block_size(0)
    return -(-bits // _code_of(sig).data_bits)


def count_for(sig: SigA, common: Common) -> int:
    """`SigA.sig_b_count`, if it is not compressed."""
    return min(symbols_for(sig, common) - 1, _MANY)


def _code_of(sig: SigA) -> ConvolutionalCode:
    if sig.mcs > _MOST_MCS or (sig.dcm and sig.mcs not in DCM_SCHEMES):
        raise ValueError(f"a SIG-B at MCS {sig.mcs}{' with DCM' * sig.dcm}, which is reserved")
    return repeated.code_of(sig.mcs, sig.dcm)


def _head_bits(sig: SigA) -> int:
    count = subchannels(sig.bandwidth_mhz)
    return 0 if sig.is_compressed else repeated.block_size(8 * max(count // 2, 1) + (count >= 4))


def _turns(sig: SigA) -> Floats:
    """Every other point of the upper half is negated, to keep the peaks down. At MCS 0, DCM does that."""
    turns = np.ones(repeated.TONES, np.float32)
    turns[repeated.TONES // 2 + 1 :: 2] = 1 if sig.dcm and not sig.mcs else -1
    return turns


def _slots_of(sig: SigA, common: Common) -> list[list[Unit]]:
    """For each content channel, the unit of each of its user fields."""
    count = subchannels(sig.bandwidth_mhz)
    slots: list[list[Unit]] = [[] for _ in range(min(count, 2))]
    if sig.is_compressed:
        users, whole = sig.sig_b_count + 1, [Unit(WHOLE[count], 1)]
        slots = [whole * users] if count == 1 else [whole * -(-users // 2), whole * (users // 2)]
    for subchannel, value in enumerate(common.allocations):
        if not (shares := allocations()[value]):
            raise ValueError(f"the reserved allocation {value} in SIG-B")
        span = max(shares[0][0] // WHOLE[1], 1)
        others = common.allocations[subchannel - subchannel % span :][:span]
        if len(others) < span or {
            allocations()[each][:1] and allocations()[each][0][0] for each in others
        } != {shares[0][0]}:
            raise ValueError("allocations in SIG-B that overlap, or are wider than the frame")
        slots[subchannel % 2] += [
            units.in_subchannel(size, n, subchannel) for size, n, users in shares for _ in range(users)
        ]
    for half in np.flatnonzero(common.centres).tolist():
        if allocations()[common.allocations[4 * half]][0][0] == WHOLE[4]:
            raise ValueError("allocations in SIG-B that overlap")
        slots[half].append(units.centre_of(half))
    every = [unit for own in slots for unit in own]
    if any(every.count(unit) > MAX_STREAMS for unit in set(every)):
        raise ValueError(f"more than {MAX_STREAMS} users on one unit")
    return slots


# Sending


def common_for(used: Sequence[Unit], count: int) -> Common:
    """The shortest that has a field for each of these, in so many subchannels."""
    values = []
    for subchannel in range(count):
        options = []
        for value, shares in enumerate(allocations()):
            given = {units.in_subchannel(size, n, subchannel): users for size, n, users in shares}
            options.append((sum(given.values()), value, given))
        named = {unit for _, _, given in options for unit in given if unit in used}
        # A wide unit's fields all go with its first subchannel.
        wanted = {
            unit: used.count(unit) * (subchannel % max(unit.size // WHOLE[1], 1) == 0) for unit in named
        }
        values.append(min(each[:2] for each in options if each[2] and wanted.items() <= each[2].items())[1])
    return Common(tuple(values), tuple(int(units.centre_of(half) in used) for half in range(count // 4)))


def points_of(sig: SigA, sig_b: SigB) -> Complexes:
    """(symbols, content channels, tones)."""
    code, (common, symbols, stations), channels = _code_of(sig), sig_b, []
    waiting = defaultdict(list)
    for station in stations:
        waiting[station.own.unit].append(_word_of(station, stations, sig.stbc))
    for number, slots in enumerate(_slots_of(sig, common)):
        blocks = []
        if not sig.is_compressed:
            entries = [*common.allocations[number::2], *(2 * common.centres)[number : number + 1]]
            blocks.append(
                repeated.block_of(int.from_bytes(entries, "little"), _head_bits(sig) - repeated.block_size(0))
            )
        words = [waiting[unit].pop(0) if waiting[unit] else NOBODY for unit in slots]
        for first in range(0, len(words), 2):
            two = words[first : first + 2]
            blocks.append(
                repeated.block_of(
                    sum(word << n * _FIELD_BITS for n, word in enumerate(two)), len(two) * _FIELD_BITS
                )
            )
        bits = np.concatenate([*blocks, np.resize(FILLER, symbols * code.data_bits)])
        channels.append(repeated.points_of(code, bits[: symbols * code.data_bits]) * _turns(sig))
    return np.stack(channels, axis=1)


def _word_of(station: Station, stations: list[Station], stbc: int) -> int:
    own = station.own
    counts = tuple(each.own.streams for each in stations if each.own.unit == own.unit)
    values = {"station": station.id or 0, "mcs": own.mcs, "dcm": own.dcm, "ldpc": own.ldpc}
    if len(counts) > 1:
        places, values["configuration"] = _SHARING, configurations(len(counts)).index(counts)
    else:
        places, values["streams"], values["beamformed"] = (
            _ALONE,
            (own.streams << stbc) - 1,
            station.beamformed,
        )
    return sum(values[name] << first for name, (first, _) in places.items())
