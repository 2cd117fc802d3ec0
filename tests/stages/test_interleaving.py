"""LLRs between the order on the air and a code's own, against plain indexing."""

from fractions import Fraction
from unittest.mock import patch

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from streamrx.stages.codes.base import Code
from streamrx.stages.llr import LLR_LIMIT


@given(width=st.integers(1, 40), lanes=st.integers(1, 5), seed=st.integers(0, 2**32))
@example(
    width=12, lanes=3, seed=0
)  # 24 tones of BPSK that carry each bit twice, as HE's smallest RU with DCM
def test_a_symbol_may_have_any_number_of_bits(width, lanes, seed):
    rng = np.random.default_rng(seed)
    sources = rng.permutation(2 * width).reshape(1, 1, -1) % width
    with patch.object(Code, "__abstractmethods__", frozenset()):
        code = Code(Fraction(1, 2), sources, width)
    ordered = rng.uniform(-100, 100, (lanes, width)).astype(np.float32)
    limited = ordered.clip(-LLR_LIMIT, LLR_LIMIT)
    on_the_air = code.interleave(ordered)
    np.testing.assert_array_equal(on_the_air.reshape(lanes, -1), limited[:, sources.ravel()])
    np.testing.assert_array_equal(code.deinterleave(on_the_air), 2 * limited)
