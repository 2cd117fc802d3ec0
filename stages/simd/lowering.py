"""A numba type that is an LLVM vector, and its arithmetic. LLVM lowers it for any CPU."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_getattr
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer,
    infer_getattr,
    infer_global,
)
from numba.extending import models, register_model

_FUSE = ("contract",)
_ELEMENTS = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.int16: ir.IntType(16),
    types.uint8: ir.IntType(8),
    types.boolean: ir.IntType(1),
}


class VectorType(types.Type):  # type: ignore[misc]
    """`width` elements of float32, float64, complex64, int16, uint8 or boolean."""

    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        self.is_complex = element == types.complex64
        super().__init__(f"Vector({element}, {width})")

    @property
    def part(self) -> "VectorType":
        """The type of a real or imaginary part."""
        return VectorType(types.float32, self.width) if self.is_complex else self

    @property
    def llvm(self) -> Any:
        vector = ir.VectorType(_ELEMENTS[self.part.element], self.width)
        return ir.ArrayType(vector, 2) if self.is_complex else vector


def shuffle(builder: Any, first: Any, second: Any, indices: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
    return builder.shuffle_vector(first, second, mask)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """Complex vectors are interleaved in memory, as numpy has them, and two parts in registers."""

    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)

    def get_data_type(self) -> Any:
        vector = self.fe_type
        return ir.VectorType(ir.FloatType(), 2 * vector.width) if vector.is_complex else vector.llvm

    def from_data(self, builder: Any, data: Any) -> Any:
        if not self.fe_type.is_complex:
            return data
        parts = [shuffle(builder, data, data, list(range(i, data.type.count, 2))) for i in (0, 1)]
        return cgutils.pack_array(builder, parts)

    def as_data(self, builder: Any, value: Any) -> Any:
        if not self.fe_type.is_complex:
            return value
        width = self.fe_type.width
        real, imag = cgutils.unpack_tuple(builder, value, 2)
        return shuffle(builder, real, imag, [i // 2 + i % 2 * width for i in range(2 * width)])


def parts_of(context: Any, builder: Any, value: Any, given: Any, wanted: VectorType) -> list[Any]:
    """One LLVM vector for a real operand, two for a complex one. A scalar fills every element."""
    if isinstance(given, VectorType):
        return list(cgutils.unpack_tuple(builder, value, 2)) if given.is_complex else [value]
    if isinstance(given, types.Complex):
        scalars = cgutils.unpack_tuple(builder, context.cast(builder, value, given, types.complex64), 2)
    else:
        scalars = [context.cast(builder, value, given, wanted.part.element)]
    empty = ir.Constant(wanted.part.llvm, ir.Undefined)
    firsts = [builder.insert_element(empty, scalar, ir.IntType(32)(0)) for scalar in scalars]
    return [shuffle(builder, first, empty, [0] * wanted.width) for first in firsts]


def join(builder: Any, parts: list[Any]) -> Any:
    return cgutils.pack_array(builder, parts) if len(parts) == 2 else parts[0]


def common_type(operands: Any) -> VectorType | None:
    """The vector type that holds all operands, or None where none is a vector."""
    vectors = [operand for operand in operands if isinstance(operand, VectorType)]
    if not vectors:
        return None
    elements = [each.element if isinstance(each, VectorType) else each for each in operands]
    is_complex = any(isinstance(each, types.Complex) for each in elements)
    return VectorType(types.complex64, vectors[0].width) if is_complex else vectors[0]


def _is_float(vector: Any) -> bool:
    return isinstance(vector.type.element, ir.FloatType | ir.DoubleType)


def _is_unsigned(vector: Any) -> bool:
    """LLVM's integers have no sign of their own, but ours follows from their size."""
    return bool(vector.type.element == _ELEMENTS[types.uint8])


def _saturating(builder: Any, operation: str, a: Any, b: Any) -> Any:
    name = f"llvm.{'u' if _is_unsigned(a) else 's'}{operation}.sat.v{a.type.count}{a.type.element}"
    prototype = ir.FunctionType(a.type, [a.type, a.type])
    function = cgutils.get_or_insert_function(builder.module, prototype, name)
    return builder.call(function, [a, b])


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    if not _is_float(a[0]):
        return [_saturating(builder, "add", a[0], b[0])]
    return [builder.fadd(x, y, flags=_FUSE) for x, y in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    if not _is_float(a[0]):
        return [_saturating(builder, "sub", a[0], b[0])]
    return _add(builder, a, _negate(builder, b))


def _negate(builder: Any, a: list[Any]) -> list[Any]:
    return [builder.fneg(part) for part in a]


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    if not _is_float(a[0]):
        return [builder.mul(a[0], b[0])]
    products = [builder.fmul(x, y, flags=_FUSE) for x in a for y in b]
    if len(products) < 4:
        return products
    return _add(builder, products[:2], [builder.fneg(products[3]), products[2]])


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (real_divisor,) = b
    return [builder.fdiv(part, real_divisor) for part in a]


def _comparison(relation: str) -> Callable[..., list[Any]]:
    def compare(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        of_integers = builder.icmp_unsigned if _is_unsigned(a[0]) else builder.icmp_signed
        return [(builder.fcmp_ordered if _is_float(a[0]) else of_integers)(relation, a[0], b[0])]

    return compare


def _selection(relation: str) -> Callable[..., list[Any]]:
    def select(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        chosen = builder.select(_comparison(relation)(builder, a, b)[0], a[0], b[0])
        return [fenced(builder, chosen) if _is_float(chosen) else chosen]

    return select


def fenced(builder: Any, vector: Any) -> Any:
    """Without it, `x[i] = max(x[i], y)` becomes a masked store, which AMD's AVX2 is very slow at."""
    prototype, name = (
        ir.FunctionType(vector.type, [vector.type]),
        f"llvm.arithmetic.fence.v{vector.type.count}{vector.type.element.intrinsic_name}",
    )
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), [vector])


def _define(function: Any, emit: Callable[..., list[Any]], arity: int = 2, *, mask: bool = False) -> None:
    """Teach numba `function` on vectors, and on a vector and a scalar."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, operands: Any, keywords: Any) -> Any:
            vector = common_type(operands)
            if vector is None or len(operands) != arity:
                return None
            return (VectorType(types.boolean, vector.width) if mask else vector)(*operands)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = common_type(signature.args)
        assert vector is not None
        pairs = zip(values, signature.args, strict=True)
        return join(builder, emit(builder, *(parts_of(context, builder, *pair, vector) for pair in pairs)))

    infer_global(function, types.Function(infer(Template)))
    mixed = [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]
    for operands in mixed if arity == 2 else [(VectorType,)]:
        lower_builtin(function, *operands)(lower)


for _name, _emit in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define(getattr(operator, _name), _emit)
    _define(getattr(operator, f"i{_name}"), _emit)
for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _comparison(_relation), mask=True)
_define(operator.neg, _negate, arity=1)
# Both give their second operand where the first is NaN.
_define(max, _selection(">"))
_define(min, _selection("<"))


@infer_getattr
class _Parts(AttributeTemplate):  # type: ignore[misc]
    key = VectorType

    def generic_resolve(self, vector: VectorType, name: str) -> VectorType | None:
        return vector.part if vector.is_complex and name in ("real", "imag") else None


lower_getattr(VectorType, "real")(lambda context, builder, vector, value: builder.extract_value(value, 0))
lower_getattr(VectorType, "imag")(lambda context, builder, vector, value: builder.extract_value(value, 1))
