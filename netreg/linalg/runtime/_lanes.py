"""Rows of `WIDTH` floats as single SIMD values, for use inside kernels.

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
# How many steps before its use a loop asks for what lies at a random place.
AHEAD = 24
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"netreg.Lanes({dtype})")


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), WIDTH)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _vector(kind.dtype))


def _row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    block = signature.args[0]
    data = context.make_array(block)(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.int64)
    if block.ndim == 1:
        return builder.gep(data, [row])
    return builder.gep(builder.bitcast(data, _vector(block.dtype).as_pointer()), [row])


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
        return builder.load(_row(context, builder, signature, args), align=4)

    return _Lanes(block.dtype)(block, row), generate


@_intrinsic
def store(_: Any, block: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _row(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    assert block.dtype == lanes.dtype
    return types.void(block, row, lanes), generate


def _repeat(builder: Any, value: Any) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    return _shuffle(builder, builder.insert_element(vector, value, ir.IntType(32)(0)), [0] * WIDTH)


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same float in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, args[0])

    return _Lanes(value)(value), generate


@_intrinsic
def signs(_: Any, word: Any, size: Any) -> Any:
    """`size` in the lanes whose bit of `word` is set, and −`size` in the others. Each byte is read
    from its highest bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = _repeat(builder, context.cast(builder, args[0], word, types.int32))
        masks = ir.Constant(bits.type, [1 << (k ^ 7) for k in range(WIDTH)])
        is_set = builder.icmp_unsigned("==", builder.and_(bits, masks), masks)
        lanes = _repeat(builder, args[1])
        return builder.select(is_set, lanes, builder.fneg(lanes))

    return _Lanes(size)(word, size), generate


@_intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to fetch ``array[at]``, of a vector or a block. `at` need not be in range."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, address = ir.IntType(32), _row(context, builder, signature, args)
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        for offset in range(0, 1 if array.ndim == 1 else WIDTH * array.dtype.bitwidth // 8, 64):
            builder.call(fetch, [builder.gep(address, [word(offset)]), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, at), generate


@_intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*args, flags=_FUSE)

    return a(a, b), generate


@_intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(*args, flags=_FUSE)

    return a(a, b), generate


@_intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(builder.fmul(args[0], args[1], flags=_FUSE), args[2], flags=_FUSE)

    return a(a, b, c), generate


@_intrinsic
def inner(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, width = builder.fmul(args[0], args[1], flags=_FUSE), WIDTH
        while width > 1:
            halves = range(width // 2), range(width // 2, width)
            total = builder.fadd(*(_shuffle(builder, total, half) for half in halves), flags=_FUSE)
            width //= 2
        return builder.extract_element(total, ir.IntType(32)(0))

    return a.dtype(a, b), generate
