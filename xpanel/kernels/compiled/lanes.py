"""A numba type for one number of each of LANES units, so that all arithmetic on it is SIMD.

Nothing here checks bounds: `calls` checks the shapes beforehand.
"""

# mypy: ignore-errors

import operator

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from xpanel.kernels.compiled import LANES, TURNED

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BYTE, _INT = ir.IntType(8), ir.IntType(32)
_LINE_BYTES = 64


class _Lanes(types.Type):
    def __init__(self):
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager, kind):
        super().__init__(manager, kind, _VECTOR)


lanes = _Lanes()


def _pointer(context, builder, kind, array, index):
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _order(builder, address):
    form = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer(), _INT, _INT, _INT])
    prefetch = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
    builder.call(
        prefetch, [builder.inttoptr(address, _BYTE.as_pointer()), _INT(0), _INT(2), _INT(1)]
    )


def _at(builder, address, kind, n_bytes):
    """Rows lie far apart, too many for the processor to foresee, so the next lanes are ordered."""
    for ahead in range(0, n_bytes, _LINE_BYTES):
        _order(builder, builder.add(address, address.type(max(2 * n_bytes, _LINE_BYTES) + ahead)))
    return builder.inttoptr(address, kind.as_pointer())


@intrinsic
def order(typing, address):
    """Have the memory there brought into the cache."""

    def code(context, builder, signature, values):
        _order(builder, values[0])

    return types.void(types.int64), code


@intrinsic
def get(typing, work, row):
    """A row of a (row, LANES) array."""

    def code(context, builder, signature, values):
        return builder.load(_pointer(context, builder, work, *values), align=8)

    return lanes(work, types.int64), code


@intrinsic
def put(typing, work, row, value):
    def code(context, builder, signature, values):
        builder.store(values[2], _pointer(context, builder, work, *values[:2]), align=8)

    return types.void(work, types.int64, lanes), code


@intrinsic
def read(typing, address):
    def code(context, builder, signature, values):
        return builder.load(_at(builder, values[0], _VECTOR, 8 * LANES), align=1)

    return lanes(types.int64), code


@intrinsic
def read_flags(typing, address):
    """Booleans as zeros and ones."""

    def code(context, builder, signature, values):
        flags = builder.load(_at(builder, values[0], ir.VectorType(_BYTE, LANES), LANES), align=1)
        return builder.uitofp(builder.icmp_unsigned("!=", flags, flags.type(None)), _VECTOR)

    return lanes(types.int64), code


@intrinsic
def read_turned(typing, address, stride):
    """The first TURNED numbers of LANES rows, as that many sets of lanes."""

    def code(context, builder, signature, values):
        def picked(left, right, places):
            kind = ir.VectorType(_INT, len(places))
            return builder.shuffle_vector(left, right, kind(list(places)))

        short, (address, stride) = ir.VectorType(ir.DoubleType(), TURNED).as_pointer(), values
        starts = (builder.add(address, builder.mul(stride, stride.type(n))) for n in range(LANES))
        rows = [builder.load(builder.inttoptr(start, short), align=1) for start in starts]
        while len(rows) > 1:
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [picked(*pair, range(2 * rows[0].type.count)) for pair in pairs]
        turned = [picked(*rows * 2, range(n, LANES * TURNED, TURNED)) for n in range(TURNED)]
        return context.make_tuple(builder, signature.return_type, turned)

    return types.UniTuple(lanes, TURNED)(types.int64, types.int64), code


@intrinsic
def write(typing, address, value):
    def code(context, builder, signature, values):
        builder.store(values[1], _at(builder, values[0], _VECTOR, 8 * LANES), align=1)

    return types.void(types.int64, lanes), code


@intrinsic
def each(typing, number):
    """The same number in every lane."""

    def code(context, builder, signature, values):
        first = builder.insert_element(_VECTOR(ir.Undefined), values[0], _INT(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))

    return lanes(types.float64), code


@intrinsic
def root(typing, value):
    def code(context, builder, signature, values):
        form, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, form, name), values)

    return lanes(lanes), code


@intrinsic
def if_above(typing, value, limit, outcome):
    """The outcome where the value is above the limit, and zero elsewhere."""

    def code(context, builder, signature, values):
        return builder.select(builder.fcmp_ordered(">", *values[:2]), values[2], _VECTOR(None))

    return lanes(lanes, lanes, lanes), code


def _define(operation, instruction):
    @intrinsic
    def apply(typing, left, right):
        def code(context, builder, signature, values):
            return getattr(builder, instruction)(*values, flags=["contract"])

        return lanes(lanes, lanes), code

    @overload(operation, jit_options={"forceinline": True, "no_cpython_wrapper": True})
    def choose(left, right):
        return (lambda left, right: apply(left, right)) if left == right == lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
