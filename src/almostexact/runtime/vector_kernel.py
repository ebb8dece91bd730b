"""Vectors of 64 bytes as values in kernels. They compile to whatever instructions the machine has.

Numba vectorises long loops by itself, but cannot keep a vector in a register from one step to the next.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

BYTES = 64


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        item = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(item, kind.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    start = context.make_array(array)(context, builder, arguments[0]).data
    kind = context.get_value_type(_Vector(array.dtype))
    return builder.bitcast(builder.gep(start, [arguments[1]]), kind.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def load(typing: Any, array: Any, place: Any) -> Any:
    """The vector that starts at this place in a contiguous array, as if that were flat."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return _Vector(array.dtype)(array, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def store(typing: Any, array: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return types.void(array, types.int64, _Vector(array.dtype)), generate


@intrinsic  # type: ignore[untyped-decorator]
def filled(typing: Any, value: Any) -> Any:
    """The value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, index = context.get_value_type(signature.return_type), ir.IntType(32)
        one = builder.insert_element(kind(None), arguments[0], index(0))
        return builder.shuffle_vector(one, one, ir.VectorType(index, kind.count)(None))

    return _Vector(types.unliteral(value))(value), generate


@intrinsic  # type: ignore[untyped-decorator]
def load_pair(typing: Any, array: Any, place: Any) -> Any:
    """The two items from this place, repeated over all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        address = _address(context, builder, signature, arguments)
        pair = builder.load(
            builder.bitcast(address, ir.VectorType(kind.element, 2).as_pointer()), align=1
        )
        order = ir.VectorType(ir.IntType(32), kind.count)([0, 1] * (kind.count // 2))
        return builder.shuffle_vector(pair, pair, order)

    return _Vector(array.dtype)(array, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def nonzero_lanes(typing: Any, vector: Any) -> Any:
    """A bit for each lane of whole numbers, with the first lane lowest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        marks = builder.icmp_unsigned("!=", arguments[0], arguments[0].type(None))
        return builder.zext(builder.bitcast(marks, ir.IntType(vector.count)), ir.IntType(64))

    return types.uint64(vector), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return left if isinstance(left, _Vector) and left == right else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)

    type_callable(symbol)(lambda _: result)
    lower_builtin(symbol, _Vector, _Vector)(generate)


for _symbol, _instruction in [
    (operator.and_, "and_"),
    (operator.or_, "or_"),
    (operator.xor, "xor"),
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _define(_symbol, _instruction)
