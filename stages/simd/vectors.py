"""Vectors for use inside kernels.

A vector takes `+ - * /`, comparisons, `max` and `min`, with another vector or a scalar; a complex one
has `.real` and `.imag`; sums of int16 and of uint8 saturate. A kernel walks its arrays' last axis in blocks:

    for block in range(simd.block_count(cells)):
        start = simd.block_start(block, cells)
        x, y = simd.columns(inputs, start), simd.columns(outputs, start)
        y[0] = 2 * x[0] + x[1]

Every cell passes through the same instructions, so its result cannot depend on its neighbours.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic as _numba_intrinsic
from numba.extending import models, register_model
from numpy.typing import NDArray

from streamrx.stages.simd.compiled import inlined
from streamrx.stages.simd.lowering import VectorType, common_type, fenced, join, parts_of, shuffle

Vector: TypeAlias = Any
Vectors: TypeAlias = Any
"""An array of vectors."""

WIDTH = 16
_CACHE_LINE = 64

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _numba_intrinsic


def viewer(width: int, *, owning: bool = False, dtype: type | None = None) -> Callable[..., Vectors]:
    """Make `view(array, start)`: `array[..., start : start + width]` as an array of vectors.

    Unless it is `owning`, a view counts no reference: its array must be an argument, or be used later.
    With a `dtype`, the `width` elements are the array's memory from `start` on, taken as that type.
    """
    element = dtype and numba.from_dtype(np.dtype(dtype))

    @_intrinsic
    def view(typing: Any, array: Any, start: Any) -> Any:
        result = types.Array(VectorType(element or array.dtype, width), array.ndim - 1, "A", aligned=False)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            source = context.make_array(array)(context, builder, values[0])
            target = context.make_array(result)(context, builder)
            if owning:
                context.nrt.incref(builder, array, values[0])
            context.populate_array(
                target,
                data=builder.bitcast(builder.gep(source.data, [values[1]]), target.data.type),
                shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
                strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
                itemsize=source.itemsize,
                meminfo=source.meminfo if owning else None,
            )
            return target._getvalue()

        return result(array, types.intp), emit

    return view


columns = viewer(WIDTH)
_owning_columns = viewer(WIDTH, owning=True)


@_intrinsic
def prefetch(typing: Any, vectors: Any) -> Any:
    """Ask the cache for what lies two blocks after each of these, even if that is beyond the array's end.

    It is for a kernel that reads more rows side by side than the processor can follow by itself.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(vectors)(context, builder, values[0])
        size = context.get_abi_sizeof(context.get_data_type(vectors.dtype))
        word, address = ir.IntType(32), cgutils.voidptr_t
        prototype = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        reading, into_nearest_cache, as_data = word(0), word(3), word(1)
        with cgutils.loop_nest(builder, cgutils.unpack_tuple(builder, array.shape), cgutils.intp_t) as index:
            here = cgutils.get_item_pointer(context, builder, vectors, array, index)
            for offset in range(2 * size, 3 * size, _CACHE_LINE):
                line = cgutils.pointer_add(builder, here, offset, address)
                builder.call(fetch, [line, reading, into_nearest_cache, as_data])
        return context.get_dummy_value()

    return types.none(vectors), emit


@_intrinsic
def with_shape(typing: Any, array: Any, shape: Any) -> Any:
    """As `reshape`, unchecked. Given constants, it lets LLVM unroll the loops over those axes."""
    result = array.copy(ndim=len(shape), layout="C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        target = context.make_array(result)(context, builder)
        lengths = cgutils.unpack_tuple(builder, context.cast(builder, values[1], shape, sizes))
        strides = [
            context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(array.dtype)))
        ]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        context.nrt.incref(builder, array, values[0])
        context.populate_array(
            target,
            data=source.data,
            shape=lengths,
            strides=strides,
            itemsize=strides[-1],
            meminfo=source.meminfo,
        )
        return target._getvalue()

    sizes = types.UniTuple(types.intp, len(shape))
    return result(array, shape), emit


@inlined
def aligned(shape: tuple[int, ...], dtype: type) -> Any:
    """As `numpy.empty`, but on a cache line: a vector that straddles two is slow to store and load back."""
    count = 1
    for length in shape:
        count *= length
    space: Any = np.empty(count + _CACHE_LINE, dtype)
    first = -np.int64(space.ctypes.data) % _CACHE_LINE // space.itemsize
    return with_shape(space[first:], shape)


def aligned_record(dtype: np.dtype[np.void]) -> NDArray[np.void]:
    """For Python: one uninitialised record that starts on a cache line, in an array."""
    space = np.empty(dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.frombuffer(space, dtype, 1, -space.ctypes.data % _CACHE_LINE)


@inlined
def scratch(shape: tuple[int, ...], dtype: type) -> Vectors:
    """An uninitialised array of vectors."""
    return _owning_columns(aligned((*shape, WIDTH), dtype), 0)


@inlined
def block_count(cells: int) -> int:
    return (cells + WIDTH - 1) // WIDTH


@inlined
def block_start(block: int, cells: int) -> int:
    """The last block overlaps the one before: outputs must not alias inputs, and cells >= WIDTH."""
    return min(block * WIDTH, cells - WIDTH)


def filler(width: int) -> Callable[..., Vector]:
    """Make `fill(scalar)`: a vector of that int16 or uint8, or of that number in single precision."""

    @_intrinsic
    def fill(typing: Any, scalar: Any) -> Any:
        single = types.complex64 if isinstance(scalar, types.Complex) else types.float32
        result = VectorType(scalar if scalar in (types.int16, types.uint8) else single, width)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return join(builder, parts_of(context, builder, values[0], scalar, result))

        return result(scalar), emit

    return fill


filled = filler(WIDTH)


def shuffler(indices: Iterable[int]) -> Callable[..., Vector]:
    """Make `pick(a, b)`: the elements at `indices` of two vectors laid end to end."""
    picks = [int(index) for index in indices]

    @_intrinsic
    def pick(typing: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = (parts_of(context, builder, value, first, first) for value in values)
            return join(builder, [shuffle(builder, a, b, picks) for a, b in zip(*parts, strict=True)])

        return VectorType(first.element, len(picks))(first, second), emit

    return pick


@_intrinsic
def unmerged(typing: Any, vector: Any) -> Any:
    """The same real vector. LLVM would merge cheap shuffles before and after it into one that costs more."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = ir.VectorType(ir.FloatType(), context.get_abi_sizeof(vector.llvm) // 4)
        return builder.bitcast(fenced(builder, builder.bitcast(values[0], floats)), vector.llvm)

    return vector(vector), emit


@_intrinsic
def element(typing: Any, vector: Any, index: Any) -> Any:
    """One element of a real vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return vector.element(vector, types.int32), emit


@_intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """As `numpy.where`. The two choices are both real or both complex; one may be a scalar."""
    result = common_type((chosen, otherwise))
    assert result is not None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = parts_of(context, builder, values[1], chosen, result)
        second = parts_of(context, builder, values[2], otherwise, result)
        return join(builder, [builder.select(values[0], a, b) for a, b in zip(first, second, strict=True)])

    return result(mask, chosen, otherwise), emit


@_intrinsic
def packed(typing: Any, mask: Any) -> Any:
    """A comparison's result as a uint64, element i in bit i."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.width)), ir.IntType(64))

    return types.uint64(mask), emit


@_intrinsic
def first_true(typing: Any, mask: Any) -> Any:
    """The index of the first element for which a comparison holds; the width if there is none."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = builder.cttz(builder.bitcast(values[0], ir.IntType(mask.width)), cgutils.false_bit)
        return builder.zext(index, ir.IntType(64))

    return types.int64(mask), emit


@_intrinsic
def least(typing: Any, vector: Any) -> Any:
    """The smallest element of a uint8 vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(vector.llvm.element, [vector.llvm])
        name = f"llvm.vector.reduce.umin.v{vector.width}i8"
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), values)

    return (types.uint8(vector), emit) if vector.element == types.uint8 else None


@_intrinsic
def complex_of(typing: Any, real: Any, imag: Any) -> Any:
    """The complex vector with these parts."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return join(builder, list(values))

    return VectorType(types.complex64, real.width)(real, imag), emit


@_intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    """Of a real vector. The int16 -32768 stays as it is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.fabs.v{vector.width}f32"
        if vector.element == types.int16:
            name, values = f"llvm.abs.v{vector.width}i16", [*values, cgutils.false_bit]
        prototype = ir.FunctionType(vector.llvm, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), values)

    return vector(vector), emit


@_intrinsic
def _power_of_two(typing: Any, exponent: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), exponent.width)
        biased = builder.add(builder.fptosi(values[0], integers), integers([127] * exponent.width))
        return builder.bitcast(builder.shl(biased, integers([23] * exponent.width)), exponent.llvm)

    return exponent(exponent), emit


_first_8, _last_8 = shuffler(range(8)), shuffler(range(8, 16))
_first_4, _last_4 = shuffler(range(4)), shuffler(range(4, 8))


@inlined
def sum_of(values: Vector) -> float:
    """Of a real vector's `WIDTH` elements."""
    values = _first_8(values, values) + _last_8(values, values)
    values = _first_4(values, values) + _last_4(values, values)
    return float((element(values, 0) + element(values, 1)) + (element(values, 2) + element(values, 3)))


@_intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of a real or complex vector of any width that is a power of two, in its own precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = []
        for part in parts_of(context, builder, values[0], vector, vector):
            while half := part.type.count // 2:
                halves = (shuffle(builder, part, part, list(range(n, n + half))) for n in (0, half))
                part = builder.fadd(*halves)
            sums.append(builder.extract_element(part, ir.IntType(32)(0)))
        return cgutils.make_anonymous_struct(builder, sums) if vector.is_complex else sums[0]

    return vector.element(vector), emit


@_intrinsic
def as_bytes(typing: Any, vector: Any) -> Any:
    """A real vector's memory, as uint8."""
    result = VectorType(types.uint8, vector.width * vector.element.bitwidth // 8)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], result.llvm)

    return result(vector), emit


@_intrinsic
def widened(typing: Any, vector: Any) -> Any:
    """A float32 vector as float64."""
    result = VectorType(types.float64, vector.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(values[0], result.llvm)

    return result(vector), emit


@inlined
def phasors(angles: Vector) -> Vector:
    """exp(j angles), to 1e-5 for angles of up to some tens of radians. The series are of half the angle."""
    turns = angles * (1 / math.tau)
    half = (turns - ((turns + 12582912.0) - 12582912.0)) * math.pi  # Rounded as in `decay`.
    q = half * half
    sine = half * (1 + q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q * (1 / 362880)))))
    cosine = 1 + q * (-1 / 2 + q * (1 / 24 + q * (-1 / 720 + q * (1 / 40320 - q * (1 / 3628800)))))
    return complex_of(1 - 2 * sine * sine, 2 * sine * cosine)


@inlined
def conjugate(z: Vector) -> Vector:
    return complex_of(z.real, -z.imag)


@inlined
def inner(a: Vector, b: Vector) -> Vector:
    """Re(a) Re(b) + Im(a) Im(b)."""
    return a.real * b.real + a.imag * b.imag


@inlined
def power(z: Vector) -> Vector:
    return inner(z, z)


@inlined
def decay(x: Vector) -> Vector:
    """exp(-x) for x >= 0, to 4e-6 relative. It stops at exp(-20), so that no product is denormal."""
    exponent = min(x, 20.0) * -1.4426950408889634
    whole = (exponent + 12582912.0) - 12582912.0  # 1.5 * 2**23: the sum has no room for a fraction
    r = (exponent - whole) * 0.6931471805599453
    return _power_of_two(whole) * (1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120))))))


@inlined
def log_sum(a: Vector, b: Vector) -> Vector:
    """ln(exp(a) + exp(b)), to 2e-5. ln(1 + exp(-d)) is taken as q(d)^-4, with a minimax fit for q."""
    d = min(magnitude(a - b), 64.0)
    q = 3.2931543e-3 + d * (-2.3827295e-4 + d * 4.5912328e-5)
    q = 1.0959621 + d * (0.19752499 + d * (0.040084864 + d * q))
    square = q * q
    return max(a, b) + 1 / (square * square)


@_intrinsic
def xor(typing: Any, first: Any, second: Any) -> Any:
    """Bit by bit. So the result is negative where just one of the two is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.xor(*values)

    return first(first, second), emit


@_intrinsic
def shifted_down(typing: Any, vector: Any, bits: Any) -> Any:
    """As `>>`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ashr(values[0], *parts_of(context, builder, values[1], types.int64, vector))

    return vector(vector, types.int64), emit


@_intrinsic
def truncated(typing: Any, vector: Any) -> Any:
    """A float32 vector as int16, rounded towards zero. Every element must fit."""
    result = type(vector)(types.int16, vector.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptosi(values[0], result.llvm)

    return result(vector), emit


@_intrinsic
def floated(typing: Any, vector: Any) -> Any:
    """An int16 vector as float32."""
    result = type(vector)(types.float32, vector.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(values[0], result.llvm)

    return result(vector), emit


class _Registers(types.Type):  # type: ignore[misc]
    def __init__(self, vector: VectorType, shape: tuple[int, ...]) -> None:
        self.vector, self.shape = vector, shape
        super().__init__(f"Registers({vector}, {shape})")


@register_model(_Registers)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Registers) -> None:
        super().__init__(manager, kind, kind.vector.llvm.as_pointer())


def registers(shape: tuple[int, ...], dtype: type, width: int) -> Callable[[], Any]:
    """Make `new()`: uninitialised vectors, to be indexed on every axis at once, and never from the end."""
    element = numba.from_dtype(np.dtype(dtype))

    def new(typing: Any) -> Any:
        kind = _Registers(VectorType(element, width), shape)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            space = cgutils.alloca_once(builder, ir.ArrayType(kind.vector.llvm, math.prod(shape)))
            return builder.bitcast(space, kind.vector.llvm.as_pointer())

        return kind(), emit

    made: Callable[[], Any] = _intrinsic(new)
    return made


@_intrinsic
def in_place(typing: Any, field: Any) -> Any:
    """An array in a record as `registers`, with its last axis as the vectors.

    A complex vector lies there as its real parts and then its imaginary ones, and so needs no shuffling.
    """
    kind = _Registers(VectorType(field.dtype, field.shape[-1]), field.shape[:-1])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(field)(context, builder, values[0]).data
        return builder.bitcast(data, kind.vector.llvm.as_pointer())

    return kind(field), emit


@_intrinsic
def picked(typing: Any, vectors: Any, places: Any) -> Any:
    """A vector of the elements of complex `registers` at `places`, which is an array in a record."""
    width, result = vectors.vector.width, VectorType(vectors.vector.element, places.shape[0])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = builder.bitcast(values[0], ir.FloatType().as_pointer())
        indices = context.make_array(places)(context, builder, values[1]).data
        parts = [result.part.llvm(ir.Undefined)] * 2
        for n in map(ir.IntType(32), range(result.width)):
            index = builder.load(builder.gep(indices, [n]))
            real = builder.gep(floats, [builder.add(index, builder.and_(index, index.type(-width)))])
            loaded = builder.load(real), builder.load(builder.gep(real, [index.type(width)]))
            parts = [builder.insert_element(*each, n) for each in zip(parts, loaded, strict=True)]
        return join(builder, parts)

    return result(vectors, places), emit


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_type = signature.args[:2]
    is_tuple = isinstance(index_type, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    place = context.get_constant(types.intp, 0)
    for length, index, given in zip(
        kind.shape, indices, index_type if is_tuple else [index_type], strict=True
    ):
        place = builder.mul(place, place.type(length))
        place = builder.add(place, context.cast(builder, index, given, types.intp))
    return builder.gep(values[0], [place], inbounds=True)


@infer_global(operator.getitem)
class _Get(AbstractTemplate):  # type: ignore[misc]
    def generic(self, operands: Any, keywords: Any) -> Any:
        return operands[0].vector(*operands) if isinstance(operands[0], _Registers) else None


@infer_global(operator.setitem)
class _Set(AbstractTemplate):  # type: ignore[misc]
    def generic(self, operands: Any, keywords: Any) -> Any:
        return types.none(*operands[:2], operands[0].vector) if isinstance(operands[0], _Registers) else None


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=1)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=1)
    return context.get_dummy_value()


lower_builtin(operator.getitem, _Registers, types.Any)(_load)
lower_builtin(operator.setitem, _Registers, types.Any, VectorType)(_store)
