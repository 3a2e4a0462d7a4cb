"""Rows of `WIDTH` doubles as single SIMD values, for use inside kernels.

numba does not keep a short row in vector registers by itself. Spelling the vectors out makes the
two inner loops of the solver about three times faster, and LLVM lowers them on any processor.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

# Vectors solved at once: enough to fill the vector units, few enough to stay in cache.
WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="netreg.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _shuffle(builder: Any, vector: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, mask)


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Kernels call it without its first argument, which numba's own annotation does not know."""
    return intrinsic(definition)


@_intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    """``block[row]``, of a C-contiguous block with `WIDTH` columns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row(context, builder, signature, args), align=8)

    return _Lanes()(block, row), generate


@_intrinsic
def store(_: Any, block: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _row(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(block, row, lanes), generate


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same double in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), args[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * WIDTH)

    return _Lanes()(types.float64), generate


@_intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(builder.fmul(args[0], args[1], flags=_FUSE), args[2], flags=_FUSE)

    return _Lanes()(a, b, c), generate


@_intrinsic
def inner(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, width = builder.fmul(args[0], args[1], flags=_FUSE), WIDTH
        while width > 1:
            halves = range(width // 2), range(width // 2, width)
            total = builder.fadd(*(_shuffle(builder, total, half) for half in halves), flags=_FUSE)
            width //= 2
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(a, b), generate
