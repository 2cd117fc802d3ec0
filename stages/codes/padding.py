"""How far a PSDU is padded, and so how many symbols and coded bits it takes (19.3.11.5, 21.4.3, 27.3.12.2).

Lengths count *quarters*, four to a symbol. HE may end a user's data after any of them, and fills the rest of
that symbol with arbitrary bits. All other formats end on a whole symbol.

Each function takes a `Code`, or in a kernel a record with the same attributes.
"""

from typing import Any, NamedTuple

from streamrx.stages import simd
from streamrx.stages.codes.bits import SERVICE_BITS

QUARTERS = 4
OWN_RULE = -1


class Padding(NamedTuple):
    """The defaults are those of legacy and HT frames, whose PSDU is not padded."""

    fills: bool = False
    """Whether the PSDU is padded as far as its symbols allow. Any tail follows the padding."""
    quarter_bits: int = 0
    """The data bits in each of a last symbol's first three quarters; 0 if it is always whole."""
    surplus: int = 0
    """Quarters beyond the fewest that hold the PSDU. There are any only if one holds less than a byte."""
    extra: int = OWN_RULE
    """Whether LDPC gets a further quarter or symbol, if another user's need has overruled its own."""


UNPADDED = Padding()


@simd.shared
def filled_quarters(code: Any, length: int) -> int:
    """For a PSDU of `length` bytes, before LDPC adds any (Eq. 19-32)."""
    bits, padding = SERVICE_BITS + 8 * length + code.tail_bits, code.padding
    whole, rest = bits // code.data_bits, bits % code.data_bits
    last = min(-(-rest // padding.quarter_bits), QUARTERS) if padding.quarter_bits else QUARTERS * (rest > 0)
    return int(QUARTERS * whole + last + padding.surplus)


@simd.shared
def symbols_in(quarters: int) -> int:
    return -(-quarters // QUARTERS)


@simd.shared
def least_step(code: Any) -> int:
    """The quarters by which a frame can grow."""
    return 1 if code.padding.quarter_bits else QUARTERS


@simd.shared
def data_bits_in(code: Any, quarters: int) -> int:
    return int(quarters // QUARTERS * code.data_bits + quarters % QUARTERS * code.padding.quarter_bits)


@simd.shared
def places_in(code: Any, quarters: int) -> int:
    """In code order."""
    return int(quarters // QUARTERS * code.width + quarters % QUARTERS * code.quarter_width)


@simd.shared
def capacity(code: Any, quarters: int) -> int:
    """The longest PSDU that so many hold: PSDU_LENGTH."""
    return int((data_bits_in(code, quarters) - SERVICE_BITS - code.tail_bits) // 8)


@simd.shared
def payload_bits(code: Any, length: int) -> int:
    """The encoders' input up to the end of any tail. For LDPC, this is N_pld."""
    if code.padding.fills:
        return data_bits_in(code, filled_quarters(code, length))
    return int(SERVICE_BITS + 8 * length + code.tail_bits)
