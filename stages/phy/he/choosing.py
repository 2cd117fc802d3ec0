"""From the options of `generate` and `simulate` to an HE frame."""

from collections.abc import Iterator

from streamrx.stages.phy.he import sig_b, units
from streamrx.stages.phy.he.format import ER, LTF_COUNTS, MU, SU, TB, Allotment, Shape, allows_bcc
from streamrx.stages.phy.he.sig_a import SigA, trainings_of
from streamrx.stages.phy.he.sig_b import Station
from streamrx.stages.phy.he.signals import composed, lone_station
from streamrx.stages.phy.he.units import SMALLEST_SHARED, WHOLE, Unit
from streamrx.stages.phy.mimo import SUPPORTED_STREAMS
from streamrx.stages.phy.ofdm import SAMPLE_RATE, subchannels
from streamrx.stages.phy.ppdu import Choices, Flags, Phy, Ppdu

_SAMPLES_A_US = round(SAMPLE_RATE / 1e6)
_USUAL_LTF = 2


def chosen_ppdu(phy: Phy, kind: int, choices: Choices, length: int, flags: Flags) -> Ppdu:
    """Every user gets `length` bytes."""
    _check(kind, choices, length, flags)
    count, streams = subchannels(choices.bandwidth_mhz), choices.streams or 1
    placed = [Unit(106, 2)] if kind == ER and choices.users == ((106, 1),) else list(_placed(choices, count))
    ldpc = choices.ldpc
    if ldpc is None:
        ldpc = not all(allows_bcc(choices.mcs, unit.size, streams) for unit in placed)
    stations = [
        Station(
            Allotment(choices.mcs, streams, ldpc, choices.dcm, unit, placed[:n].count(unit) * streams),
            n + 1 if kind in (MU, TB) else None,
            not flags.smoothing or (kind == MU and placed.count(unit) > 1),
        )
        for n, unit in enumerate(placed)
    ]
    if (most := max(map(placed.count, placed)) * streams << choices.stbc) > LTF_COUNTS[-1]:
        raise ValueError(f"a unit has at most {LTF_COUNTS[-1]} streams, not {most}")
    ltf, guard = _training(kind, choices)
    ltf_count = next(symbols for symbols in LTF_COUNTS if symbols >= most)
    shape = Shape(choices.bandwidth_mhz, kind, guard, ltf, ltf_count, 0, choices.midamble, choices.stbc)
    is_whole = placed[0].size == WHOLE[count]
    common = (
        sig_b.common_for(placed, count)
        if kind == MU and not (is_whole and (len(placed) > 1 or count == 8))
        else None
    )
    width = int(not is_whole) if kind == ER else count.bit_length() - 1
    empty = [n for n, each in enumerate(common.allocations if common else ()) if each == sig_b.EMPTY]
    # The primary subchannel is never punctured, and each content channel must be left beside it.
    if count >= 4 and empty and empty[0] and not {1, 3} <= set(empty):
        width = 2 * width + (empty != [1])
    sig = SigA(kind, colour=choices.colour, width=width)
    padding = choices.padding_us * _SAMPLES_A_US
    ppdu = composed(phy, sig, shape, stations, [length] * len(stations), padding, common)
    if kind == ER:
        lone_station(vars(ppdu.signal)["sig"], shape)  # It refuses what extended range does not have.
    return ppdu


def _check(kind: int, choices: Choices, length: int, flags: Flags) -> None:
    is_shared = any(users > 1 for _, users in choices.users)
    faults = {
        "HE is 20 to 160 MHz wide, and at extended range 20": (
            choices.bandwidth_mhz < 20 or (kind == ER and choices.bandwidth_mhz > 20)
        ),
        "HE has no extension streams, and its --stbc is 0 or 1": choices.stbc > 1
        or choices.extension_streams,
        "HE has no short guard interval: give --gi 0.8, 1.6 or 3.2": flags.short_gi,
        f"a user has at most {SUPPORTED_STREAMS} streams": (choices.streams or 1) > SUPPORTED_STREAMS,
        "only --phy he has sounding frames": not length and kind != SU,
        "--users needs --phy he-mu or he-tb. With he-er it may be 106": (
            choices.users and (kind == SU or (kind == ER and choices.users not in (((106, 1),), ((242, 1),))))
        ),
        "users that share a unit have neither DCM nor STBC": is_shared and (choices.dcm or choices.stbc),
    }
    if fault := next((text for text, is_there in faults.items() if is_there), None):
        raise ValueError(fault)


def _placed(choices: Choices, count: int) -> Iterator[Unit]:
    """Each user's unit: the lowest of its size above the one before."""
    highest, is_used = -count * units.SUBCHANNEL_FFT, False
    for size, users in choices.users or ((WHOLE[count], 1),):
        if size not in units.SIZES:
            raise ValueError(f"a resource unit has {', '.join(map(str, units.SIZES))} tones, not {size}")
        if users > 1 and size < SMALLEST_SHARED:
            raise ValueError(f"users can share only a unit of {SMALLEST_SHARED} tones or more")
        candidates = (Unit(size, n + 1) for n in range(units.count_of(size, count)))
        if not (
            unit := next((each for each in candidates if units.tones_of(each, count)[0] > highest), None)
        ):
            raise ValueError(
                f"{20 * count} MHz has no room left for the unit of {size} tones in --users: "
                "list fewer or smaller ones, or raise --bandwidth"
            )
        highest, is_used = units.tones_of(unit, count)[-1], is_used or users > 0
        yield from [unit] * users
    if not is_used:
        raise ValueError("--users leaves every unit empty")


def _training(kind: int, choices: Choices) -> tuple[int, int]:
    """The size of training and the guard interval. What is not chosen goes with what is."""
    guard = round(choices.guard_us * _SAMPLES_A_US) if choices.guard_us else None
    known = sorted(trainings_of(kind), key=lambda each: each[0] != _USUAL_LTF)
    fitting = (each for each in known if choices.ltf in (None, each[0]) and guard in (None, each[1]))
    return next(fitting, (choices.ltf or _USUAL_LTF, guard or known[0][1]))
