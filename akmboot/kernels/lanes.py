"""Sixteen columns as one machine vector.

A *block* is an array with LANES columns, so one memory access fetches a firm's value in every column. Inside a
kernel, `load` gives a row of a block as a value that supports +, −, × and ÷, with its like or with a scalar.
Plain loops over a row do not vectorize reliably; these intrinsics always do, on whatever CPU LLVM targets.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike, NDArray

from akmboot.runtime.buffers import CACHE_LINE, allocate

LANES, REGISTERS = 16, 96
Block = NDArray[Any]
Words = NDArray[np.uint16]
"""One bit for each lane."""

AHEAD = np.uint64(64)
"""How early to prefetch. Unsigned, like the loops that use it, which spares numba's test for negative indexes."""

_INDEX = ir.IntType(32)


def empty(rows: int, dtype: DTypeLike = np.float64) -> Block:
    return allocate((rows, LANES), dtype)


def zeros(rows: int, dtype: DTypeLike = np.float64) -> Block:
    block = empty(rows, dtype)
    block.fill(0)
    return block


def as_block(columns: NDArray[Any], dtype: DTypeLike = np.float64) -> Block:
    """A copy of up to LANES columns, padded with zeros."""
    block = zeros(len(columns), dtype)
    block[:, : columns.shape[1]] = columns
    return block


def blocks_for(columns: int) -> int:
    return -(-columns // LANES)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"lanes({dtype})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


register_model(_Vector)(_VectorModel)


def _intrinsic(define: Callable[..., Any]) -> Any:
    return intrinsic(define)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _splat(builder: Any, scalar: Any) -> Any:
    undefined = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return _shuffle(builder, builder.insert_element(undefined, scalar, _INDEX(0)), [0] * LANES)


def _convert(context: Any, builder: Any, value: Any, kind: Any, to: _Vector) -> Any:
    if not isinstance(kind, _Vector):
        return _splat(builder, context.cast(builder, value, kind, to.dtype))
    if kind == to:
        return value
    change = builder.fpext if to.dtype == types.float64 else builder.fptrunc
    return change(value, context.get_value_type(to))


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    block, row = signature.args[:2]
    data = context.make_array(block)(context, builder, arguments[0]).data
    offset = builder.mul(context.cast(builder, arguments[1], row, types.intp), context.get_constant(types.intp, LANES))
    return builder.bitcast(builder.gep(data, [offset]), context.get_value_type(_Vector(block.dtype)).as_pointer())


def _is_block(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 2 and kind.layout == "C"


@_intrinsic
def load(typing: Any, block: Any, row: Any) -> Any:
    """block[row], with no bounds check."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return (_Vector(block.dtype)(block, row), generate) if _is_block(block) else None


@_intrinsic
def store(typing: Any, block: Any, row: Any, value: Any) -> Any:
    """block[row] = value, in the block's precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _convert(context, builder, arguments[2], value, _Vector(block.dtype))
        builder.store(vector, _row_pointer(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(block, row, value), generate) if _is_block(block) else None


@_intrinsic
def prefetch(typing: Any, block: Any, row: Any) -> Any:
    """Start to fetch block[row] into the cache. Any row will do, also one out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row = builder.bitcast(_row_pointer(context, builder, signature, arguments), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [row.type, _INDEX, _INDEX, _INDEX])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [row.type], kind)
        for offset in range(0, LANES * block.dtype.bitwidth // 8, CACHE_LINE):
            builder.call(fetch, [builder.gep(row, [_INDEX(offset)]), _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return (types.none(block, row), generate) if _is_block(block) else None


@_intrinsic
def registers(typing: Any, precision: Any) -> Any:
    """Returns a small block on the stack, for `load` and `store` alone, in the precision of a block or a vector.

    Where unrolled loops fix the rows that are used, the compiler keeps them in the processor's registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = context.make_array(signature.return_type)(context, builder)
        memory = cgutils.alloca_once(builder, ir.ArrayType(context.get_value_type(_Vector(precision.dtype)), REGISTERS))
        block.data = builder.bitcast(memory, block.data.type)
        return block._getvalue()

    return types.Array(precision.dtype, 2, "C")(precision), generate


@_intrinsic
def like(typing: Any, block: Any, value: Any) -> Any:
    """A scalar or a vector as a vector of the block's precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _convert(context, builder, arguments[1], value, signature.return_type)

    return _Vector(block.dtype)(block, value), generate


@_intrinsic
def wide(typing: Any, value: Any) -> Any:
    """A scalar or a vector as a float64 vector, for long sums."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _convert(context, builder, arguments[0], value, signature.return_type)

    return _Vector(types.float64)(value), generate


@_intrinsic
def choose(typing: Any, word: Any, on: Any, off: Any) -> Any:
    """Lane i of `on` where bit i of `word` is set, and of `off` elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = _splat(builder, context.cast(builder, arguments[0], word, types.uint32))
        masks = ir.Constant(bits.type, [1 << lane for lane in range(LANES)])
        return builder.select(builder.icmp_unsigned("==", builder.and_(bits, masks), masks), *arguments[1:])

    return (on(word, on, off), generate) if isinstance(on, _Vector) and on == off else None


@_intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, always added in the same order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], LANES
        while width > 1:
            width //= 2
            halves = (_shuffle(builder, value, list(range(first, first + width))) for first in (0, width))
            value = builder.fadd(*halves)
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), generate


@_intrinsic
def positive_root(typing: Any, vector: Any) -> Any:
    """The square root in each lane that is positive, and 0 in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, zero = arguments[0], ir.Constant(arguments[0].type, [0.0] * LANES)
        kind, name = ir.FunctionType(value.type, [value.type]), f"llvm.sqrt.v{LANES}f{vector.dtype.bitwidth}"
        root = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(root, [builder.select(builder.fcmp_ordered("<", value, zero), zero, value)])

    return vector(vector), generate


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            vectors = [_convert(context, builder, value, kind, signature.return_type) for value, kind in pairs]
            return getattr(builder, instruction)(*vectors, flags=("contract",))

        precisions = [kind.dtype for kind in (left, right) if isinstance(kind, _Vector)]
        return _Vector(max(precisions))(left, right), generate

    def implement(left: Any, right: Any) -> Any:
        if isinstance(left, _Vector) or isinstance(right, _Vector):
            return lambda left, right: apply(left, right)
        return None

    for operation in operators:
        overload(operation, jit_options={"forceinline": True}, strict=False)(implement)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")
