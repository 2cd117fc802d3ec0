"""A frame's format and its messages, as someone without our classes needs them. A batch here has one lane."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.codes.ldpc.code import LdpcCode
from streamrx.stages.codes.ldpc.codewords import START, places_of
from streamrx.stages.codes.ldpc.matrices import base_matrix
from streamrx.stages.fixed.formats import QFormat
from streamrx.stages.turbo import wire
from streamrx.stages.turbo.links import COMPLEX, REAL, STREAMS, Array, LinkSpec, Port
from streamrx.stages.turbo.plan import Plan


class Problem(NamedTuple):
    """What a demapper makes of its inputs before it demaps: z = H s + n."""

    received: Annotated[Array, Port(COMPLEX, "rows cells", "received", "z")]
    channel: Annotated[Array, Port(COMPLEX, "rows streams cells", "channel", "H, turned by the common error")]
    noise: Annotated[Array, Port(REAL, "rows cells", "noise", "The variance of n, with the estimate's error")]


PROBLEMS = LinkSpec(Problem, lambda chain: (), is_modelled=False)  # type: ignore[arg-type]

FACTS = {
    "phy": "`legacy`, `ht`, `vht` or `he`",
    "mcs": "Or nil, for a legacy frame",
    "length": "The PSDU's bytes",
    "symbols": "How many there are to work on. A frame that was cut short has fewer than its length needs",
    "iterations": "Demapper and decoder pairs",
    "formats": "For each field that is in fixed point, `[m, n]` of its Qm.n",
    "antennas": "Receive antennas",
    "rows": "The same, or twice as many under STBC, where a symbol is a pair",
    "channels": "Space-time streams",
    "points": "The same, or twice as many under STBC",
    "streams": "Spatial streams, or twice as many under STBC",
    "bits": "Of a constellation point: first the I axis's, then the Q axis's",
    "tones": "Data tones",
    "tone_numbers": "Array (tones): negative below the carrier",
    "smoothing": "Whether the sender recommends smoothing the channel across tones",
    "signs": "Array (streams, bits): an LLR of the `Problem` is this times a link's. Only STBC has any -1",
    "a_posteriori": "Whether soft symbols come from prior plus extrinsic LLRs, and not the extrinsic alone",
    "code": "`bcc` or `ldpc`",
    "rate": "The code's, as `[numerator, denominator]`",
    "width": "A symbol's bits in code order, with those that BCC punctures",
    "order": "Array (streams, bits, tones): each LLR's place in code order. Those with one place add up",
    "order_signs": "As `order`: an LLR is multiplied by this on its way into code order, and back. Only "
    "HE's DCM has any -1, or a 0 for a bit that means nothing",
    "last_symbol": "The frame's last, even if it was cut short",
    "last_share": "HE's code may end inside that symbol. It has so many places there, or under STBC in each "
    "half of the pair, which are then read as if they joined. A decoder sends 0 for the others",
    "look_ahead": "How many later symbols a decoder is sent before it answers for one",
    "edge": "The numbers in an `Edge`",
    "encoders": "BCC only. Code order is (encoders, steps, 2)",
    "tail_end": "BCC only: the steps from the frame's start after which every encoder is in state zero",
    "codewords": "LDPC only. Array (codewords, 4): where each starts in the frame's code order, and the "
    "information, parity and repeated bits that it sends",
    "parity_checks": "LDPC only. Array (block rows, 24): the standard's shifts, and -1 for a block of zeros",
    "codeword_bits": "LDPC only: 648, 1296 or 1944",
}
"""The meaning of each of `facts_of`."""


def facts_of(plan: Plan) -> dict[str, Any]:
    """Its arrays are of int32."""
    format, code, length = plan.format, plan.format.code, plan.opening.lengths[0]
    sizes = "antennas", "rows", "channels", "points", "streams", "bits", "tones", "width", "edge", "symbols"
    facts = {name: getattr(plan, name) for name in (*sizes, "a_posteriori")} | {
        "phy": format.name,
        "mcs": format.mcs,
        "length": length,
        "iterations": plan.design.iterations,
        "formats": {field: list(each) for field, each in plan.formats.items()},
        "tone_numbers": format.data_tones,
        "smoothing": plan.opening.smoothing[0],
        "signs": signs_of(plan)[..., 0],
        "code": code.name,
        "rate": [code.rate.numerator, code.rate.denominator],
        "order": code.sources,
        "order_signs": code.signs if code.signs.size else np.ones_like(code.sources),
        "last_symbol": code.symbol_count(length) - 1,
        "last_share": code.last_share(length),
        "look_ahead": plan.schedule.look_ahead,
    }
    if isinstance(code, ConvolutionalCode):
        facts |= {"encoders": code.encoders, "tail_end": code.tail_end(length)}
    elif isinstance(code, LdpcCode):
        matching = code.matching(length)
        facts |= {"codewords": places_of(matching)[:, START:], "codeword_bits": matching.size}
        facts |= {"parity_checks": base_matrix(matching.size, code.rate)}
    plain = {name: facts[name] for name in FACTS if name in facts}
    return {
        name: each.astype("<i4") if isinstance(each, np.ndarray) else each for name, each in plain.items()
    }


def signs_of(plan: Plan) -> Floats:
    """(streams, bits, 1), as in `FACTS`."""
    signs = np.ones((plan.streams, plan.bits, 1), np.float32)
    if stbc := plan.format.space_time_code:
        stbc.flip(signs)
    return signs


def problem_of(plan: Plan, received: Complexes, channel: Complexes, noise: Floats) -> Problem:
    """From a `Tap`'s arrays."""
    if stbc := plan.format.space_time_code:
        received, channel, _ = stbc.stacked(received, channel, plan.no_priors)
    return Problem(received, channel, noise)


class Plain(NamedTuple):
    """A message."""

    name: str
    symbol: int
    words: dict[str, Array]
    """Each array that it has, by `as_words`."""


def plain_of(plan: Plan, data: wire.Bytes) -> Plain:
    head, message = plan.read(data)
    link, arrays = STREAMS[head.link], message._asdict()
    if (packed := arrays.get("llr")) is not None and packed.dtype == np.uint8:
        arrays["llr"] = np.empty(plan.no_priors.shape, np.float32)
        plan.quantiser.unpack(packed, arrays["llr"].reshape(-1))
    return Plain(link.message.__name__, head.symbol, words_of(plan, link, arrays))


def words_of(plan: Plan, link: LinkSpec, arrays: Mapping[str, Array | None]) -> dict[str, Array]:
    given = ((name, port, arrays[name]) for name, port in link.ports.items())
    return {name: as_words(plan, port, array) for name, port, array in given if array is not None}


def axes_of(port: Port) -> list[str]:
    """Of its words: there are no lanes, and a complex number is its real part and its imaginary one."""
    axes = [axis for axis in port.axes.replace("cells", "tones").split() if axis != "lanes"]
    return axes + ["2"] * (port.number is COMPLEX)


def shape_of(plan: Plan, port: Port) -> tuple[int, ...]:
    return tuple(int(axis) if axis.isdigit() else getattr(plan, axis) for axis in axes_of(port))


def as_words(plan: Plan, port: Port, array: Array) -> Array:
    """Steps in int32 if its field has a format, and else float32."""
    values = np.ascontiguousarray(array).view(np.float32).reshape(shape_of(plan, port))
    if format := plan.formats.get(port.field):
        return np.rint(values * np.float64(2**format.fraction)).astype("<i4")
    return np.asarray(values + 0.0, "<f4")  # Zero has one sign.


def from_words(plan: Plan, port: Port, data: object) -> Array:
    """The inverse, from the words' bytes. Raises `ValueError` with what is wrong with them."""
    format, shape = plan.formats.get(port.field), shape_of(plan, port)
    if not isinstance(data, bytes) or len(data) != 4 * math.prod(shape):
        found = f"{len(data):,} bytes" if isinstance(data, bytes) else f"{data!r:.40}"
        raise ValueError(
            f"is {found}, where a bin of {math.prod(shape):,} four-byte words is due, for {shape}"
        )
    values = _in_range(np.frombuffer(data, "<i4"), format) if format else np.frombuffer(data, "<f4").copy()
    if not np.isfinite(values).all():
        raise ValueError("has a number that is not finite")
    return values.view(np.complex64 if port.number is COMPLEX else np.float32).reshape(
        plan.whole.of(port.axes)
    )


def _in_range(words: Array, format: QFormat) -> Floats:
    top = 1 << format.bits - 1
    if len(outside := words[(words < -top) | (words > top - 1)]):
        raise ValueError(f"has the word {outside[0]}, but those of {format} are {-top} to {top - 1}")
    return np.asarray(words / 2**format.fraction, np.float32)
