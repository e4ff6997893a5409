"""Searching 32 bytes of text at once, inside a kernel."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 32
_BYTES, _MASK = ir.VectorType(ir.IntType(8), WIDTH), ir.IntType(64)


def _count_until(typing: Any, text: Any, place: Any, counted: Any, stops: Any) -> Any:
    """Of the WIDTH bytes from `place`: how many come before any of `stops`, and how many of those are `counted`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.gep(context.make_array(text)(context, builder, arguments[0]).data, [arguments[1]])
        window = builder.load(builder.bitcast(first, _BYTES.as_pointer()), align=1)

        def equal(byte: Any) -> Any:
            one = builder.insert_element(ir.Constant(_BYTES, None), byte, _MASK(0))
            each = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))
            return builder.zext(builder.bitcast(builder.icmp_unsigned("==", window, each), ir.IntType(WIDTH)), _MASK)

        stopping = _MASK(1 << WIDTH)
        for stop in range(len(stops)):
            stopping = builder.or_(stopping, equal(builder.extract_value(arguments[3], stop)))
        length = builder.cttz(stopping, ir.IntType(1)(0))
        before = builder.sub(builder.shl(_MASK(1), length), _MASK(1))
        count = builder.ctpop(builder.and_(equal(arguments[2]), before))
        return context.make_tuple(builder, signature.return_type, (length, count))

    return types.UniTuple(types.int64, 2)(text, types.int64, types.uint8, stops), generate


count_until: Any = intrinsic(_count_until)
