from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.typing import NDArray

from streamrx.transport.codec import Codec, CodecError


class Sample(NamedTuple):
    count: int
    names: tuple[str, ...]
    values: NDArray[Any] | None


codec = Codec([Sample])
GOOD = codec.encode(Sample(1, ("a",), np.arange(6, dtype=np.float32).reshape(2, 3)))


def test_the_wire_format_is_plain_msgpack():
    assert msgpack.unpackb(GOOD) == [
        bytes(2) + np.arange(6, dtype="<f4").tobytes(),
        [0, 0, 0, 1, ["a"], [0, [2, 3]]],
    ]


def test_arrays_come_out_aligned_wherever_the_message_lies():
    values = codec.decode(memoryview(b"x" + GOOD)[1:])[0].values
    assert values.flags.aligned
    assert values.tolist() == [[0, 1, 2], [3, 4, 5]]


@given(
    arrays(st.sampled_from(["f4", "c8", "u1", "i4", "i8"]), array_shapes()),
    st.lists(st.text()),
    st.booleans(),
)
def test_messages_survive_a_round_trip(values, names, transposed):
    values = values.T if transposed else values
    message, sender, cause = codec.decode(codec.encode(Sample(-7, tuple(names), values), 3, 2**60))
    assert (message.count, message.names, sender, cause) == (-7, tuple(names), 3, 2**60)
    np.testing.assert_array_equal(message.values, values, strict=True)


def with_eight_bytes_of_bulk(fields):
    return b"\x92\xc6\0\0\0\x0a" + bytes(10) + msgpack.packb(fields)


TWO_FLOATS = [0, [2]]


@pytest.mark.parametrize(
    "fields",
    [
        [1, 0, 0, 1, [], TWO_FLOATS],
        [0, 0, 0, 1, []],
        [0, 0, 0, True, [], TWO_FLOATS],
        [0, 0, 0, 2**63, [], TWO_FLOATS],
        [0, 0, 0, 1, [b"bytes"], TWO_FLOATS],
        [0, 0, 0, 1, ["a"] * 2000, TWO_FLOATS],
        [0, 0, 0, 1, [], None],
        [0, 0, 0, 1, [], [9, [2]]],
        [0, 0, 0, 1, [], [0, [3]]],
        [0, 0, 0, 1, [], [0, [-1]]],
        [0, 0, 0, 1, [], [0, [-1, -2]]],
        [0, 0, 0, 1, [], [0, b"\2"]],
        [0, 0, 0, 1, [], [0, [2**40, 2**40]]],
        [0, 0, 0, 1, [], [0, ["x", 2**40]]],
        [0, 0, 0, 1, [], msgpack.ExtType(1, b"x")],
        {"a": 1},
    ],
)
def test_a_field_of_the_wrong_type_shape_or_size_is_refused(fields):
    assert codec.decode(with_eight_bytes_of_bulk([0, 0, 0, 1, [], TWO_FLOATS]))[0].values.tolist() == [0, 0]
    with pytest.raises(CodecError):
        codec.decode(with_eight_bytes_of_bulk(fields))


@settings(max_examples=500)
@given(st.integers(0, len(GOOD)), st.integers(0, 8), st.binary(max_size=8))
def test_damaged_bytes_give_a_well_typed_message_or_a_codec_error(place, removed, added):
    with suppress(CodecError):
        message, _, _ = codec.decode(GOOD[:place] + added + GOOD[place + removed :])
        assert type(message.count) is int
        assert all(type(name) is str for name in message.names)
        assert message.values is None or message.values.nbytes <= len(GOOD)
