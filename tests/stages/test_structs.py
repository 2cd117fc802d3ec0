"""Objects that kernels share with Python, and calls between kernels."""

import copy

import numpy as np
import pytest

from streamrx.stages import simd


@simd.kernel
def _sum(values: simd.Floats2) -> float:
    total = 0.0
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            total += values[row, column]
    return total


class Scale(simd.Struct):
    @simd.method
    def of(self, value: float) -> float:
        return value


class Double(Scale):
    @simd.method
    def of(self, value: float) -> float:
        return 2 * value


class Tally(simd.Struct):
    count: int
    total: float
    is_used: bool
    latest: simd.OutFloats2
    scale: Scale | None

    def __init__(self, answer=lambda values: 0):
        self.latest, self.answer = np.ones((2, 3), np.float32), answer

    @simd.method
    def add(self, values: simd.Floats2) -> int:
        self.count += 1
        self.total += self.scale.of(_sum(values)) if self.scale else _sum(values)
        self.is_used = True
        simd.copy_into(self.latest, values)
        return self.ask(self.latest)

    @simd.callback
    def ask(self, values: simd.Floats2) -> int:
        return self.answer(values)


VALUES = np.float32([[1, 2], [3, 4]])


@pytest.mark.parametrize(("scale", "total"), [(None, 20.5), (Scale(), 20.5), (Double(), 40.5)])
def test_kernels_and_python_see_the_same_fields_and_overrides(scale, total):
    tally = Tally(lambda values: int(values[0].sum()))
    assert (tally.count, tally.total, tally.is_used, tally.scale) == (0, 0, False, None)
    tally.scale, tally.total = scale, 0.5
    assert [tally.add(VALUES), tally.add(VALUES)] == [6, 6]
    assert (tally.count, tally.total, tally.is_used) == (2, total, True)
    assert tally.latest.tolist() == [[1, 2, 3], [4, 0, 0]]


@pytest.mark.parametrize("kind", [KeyboardInterrupt, LookupError])
def test_what_python_raises_under_a_kernel_comes_out_as_it_is(kind):
    def refuse(values):
        raise error

    error = kind()
    with pytest.raises(kind) as caught:
        Tally(refuse).add(VALUES)
    assert caught.value is error


@pytest.mark.parametrize(
    "wrong", [VALUES.T, VALUES[0], VALUES.astype(float)], ids=["order", "axes", "element"]
)
def test_an_array_that_a_kernel_would_misread_is_refused(wrong):
    with pytest.raises(TypeError, match="contiguous float32 of 2 axes"):
        Tally().add(wrong)
    with pytest.raises(TypeError, match="contiguous float32 of 2 axes"):
        Tally().latest = wrong


def test_a_wrong_struct_a_read_only_output_a_copy_and_a_changed_signature_are_refused():
    with pytest.raises(TypeError, match="is not a"):
        Tally().scale = Tally()
    with pytest.raises(TypeError, match="read-only"):
        Tally().latest = np.frombuffer(bytes(8), np.float32).reshape(1, 2)
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.copy(Tally())
    with pytest.raises(TypeError, match="must keep the signature"):

        class Other(Scale):
            @simd.method
            def of(self, value: int) -> float:
                return value

    simd.KERNELS.pop()
