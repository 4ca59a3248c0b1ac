"""Vectors of 16 float32 or complex64 values as numba types, with arithmetic that lowers to LLVM's own.

Written with these, a kernel is vectorised by construction, whatever the optimiser thinks of its loops. A
vector is one register with AVX-512, two with AVX2 and four with NEON, so all processors add in one order.
In memory a real vector is an array's last axis, (..., 16), and a complex one its last two, (..., 2, 16).
Scalars broadcast. Nothing here checks bounds. A kernel that is handed real symbols (BPSK) compiles to real
arithmetic, and the same source serves complex ones.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

LANES = 16
Lanes = Any  # these exist only inside kernels
ComplexLanes = Any

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INT_VECTOR = ir.VectorType(ir.IntType(32), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSE = ("contract",)


class _LanesType(types.Type):
    pass


_real, _complex = _LanesType("Lanes"), _LanesType("ComplexLanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _real else _PAIR)


def _lane(index: int) -> Any:
    return ir.IntType(32)(index)


def _is_complex(kind: Any) -> bool:
    return kind == _complex or isinstance(kind, types.Complex)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """A value as one vector, or two if it is complex."""
    parts = [builder.extract_value(value, index) for index in (0, 1)] if _is_complex(kind) else [value]
    if isinstance(kind, _LanesType):
        return parts
    scalars = (
        context.cast(builder, part, getattr(kind, "underlying_float", kind), types.float32) for part in parts
    )
    firsts = (builder.insert_element(_VECTOR(ir.Undefined), scalar, _lane(0)) for scalar in scalars)
    return [builder.shuffle_vector(first, first, _INT_VECTOR(None)) for first in firsts]


def _whole(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [builder.fadd(x, y, flags=_FUSE) for x, y in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    products = [builder.fmul(x, y, flags=_FUSE) for x in a for y in b]
    if len(products) < 4:
        return products
    return [
        builder.fsub(products[0], products[3], flags=_FUSE),
        builder.fadd(products[1], products[2], flags=_FUSE),
    ]


def _add_product(builder: Any, re: Any, im: Any, *factors: Any) -> list[Any]:
    a, b, c, d = (builder.fmul(x, y, flags=_FUSE) for x in factors[:2] for y in factors[2:])
    return _add(builder, _add(builder, [re, im], [a, b]), [builder.fneg(d), c])


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


def _define_operator(symbols: tuple[Any, ...], emit: Callable[..., list[Any]]) -> None:
    def typer(a: Any, b: Any) -> Any:
        kinds = (a, b)
        if {_real, _complex} & set(kinds) and all(isinstance(k, _LanesType | types.Number) for k in kinds):
            return _complex if any(map(_is_complex, kinds)) else _real
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_parts(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        return _whole(builder, emit(builder, *operands))

    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(symbol, *kinds)(lower)


_define_operator((operator.add, operator.iadd), _add)
_define_operator((operator.sub, operator.isub), _subtract)
_define_operator((operator.mul, operator.imul), _multiply)
_define_operator((operator.truediv,), _divide)


def _function(emit: Callable[..., list[Any]], result: Any = _real) -> Any:
    """A lane-wise function; `emit` gets the builder and every argument's vectors in a row.

    With no `result`, it is real or complex as the first argument is.
    """

    def define(typing_context: Any, *arguments: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True)
            vectors = [part for pair in pairs for part in _parts(context, builder, *pair)]
            return _whole(builder, emit(builder, *vectors))

        return (result or arguments[0])(types.StarArgTuple.from_types(arguments)), lower

    return intrinsic(define)


def _llvm(name: str) -> Callable[..., list[Any]]:
    def emit(builder: Any, *vectors: Any) -> list[Any]:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
        return [builder.call(function, vectors)]

    return emit


def _choose(builder: Any, a: Any, b: Any, if_greater: Any, otherwise: Any) -> list[Any]:
    return [builder.select(builder.fcmp_ordered(">", a, b), if_greater, otherwise)]


def _power_of_two(builder: Any, exponent: Any) -> list[Any]:
    biased = builder.add(builder.fptosi(exponent, _INT_VECTOR), _INT_VECTOR([127] * LANES))
    return [builder.bitcast(builder.shl(biased, _INT_VECTOR([23] * LANES)), _VECTOR)]


def _binary_exponent(builder: Any, positive: Any) -> list[Any]:
    biased = builder.lshr(builder.bitcast(positive, _INT_VECTOR), _INT_VECTOR([23] * LANES))
    return [builder.sitofp(builder.sub(biased, _INT_VECTOR([127] * LANES)), _VECTOR)]


def _sum(builder: Any, vector: Any) -> list[Any]:
    for half in (8, 4, 2, 1):
        lanes = (ir.VectorType(ir.IntType(32), half)(list(range(first, first + half))) for first in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, each) for each in lanes))
    return [builder.extract_element(vector, _lane(0))]


broadcast = _function(lambda builder, value: [value])
pair = _function(lambda builder, re, im: [re, im], _complex)
real = _function(lambda builder, re, *im: [re])
imag = _function(lambda builder, re, im: [im])
conj = _function(lambda builder, re, *im: [re, *map(builder.fneg, im)], None)
# (model, complex value): the value, or only its real part if the model is real
narrowed = _function(lambda builder, *parts: list(parts[-2:][: len(parts) - 2]), None)
add_product = _function(_add_product, _complex)  # a + b·c, all complex, in four instructions and not six
times_minus_j = _function(lambda builder, re, im: [im, builder.fneg(re)], _complex)
# Work on its other lanes is optimised away.
lower_half = _function(
    lambda builder, value: [_resized(builder, _resized(builder, value, LANES // 2), LANES)]
)
absolute = _function(_llvm("fabs"))
sqrt = _function(_llvm("sqrt"))
nearest_integer = _function(_llvm("rint"))
copysign = _function(_llvm("copysign"))
where_greater = _function(_choose)  # (a, b, x, y): x where a > b, else y
maximum = _function(lambda builder, a, b: _choose(builder, a, b, a, b))
minimum = _function(lambda builder, a, b: _choose(builder, b, a, a, b))
power_of_two = _function(_power_of_two)  # of a whole number
binary_exponent = _function(_binary_exponent)  # floor(log2(x))
total = _function(_sum, types.float32)


def _addresses(
    context: Any, builder: Any, kind: Any, value: Any, index_kinds: Any, indices: Any
) -> list[Any]:
    """Pointers to the one or two vectors at these leading indices of a C-contiguous array."""
    array = context.make_array(kind)(context, builder, value)
    shape = cgutils.unpack_tuple(builder, array.shape)
    row = context.get_constant(types.intp, 0)
    for size, index_kind, index in zip(
        shape, index_kinds, cgutils.unpack_tuple(builder, indices), strict=False
    ):
        row = builder.add(builder.mul(row, size), context.cast(builder, index, index_kind, types.intp))
    vectors = kind.ndim - len(index_kinds)
    first = builder.gep(array.data, [builder.mul(row, row.type(vectors * LANES))])
    return [builder.gep(first, [row.type(part * LANES)]) for part in range(vectors)]


def _element(array: Any, indices: Any, dtype: Any = types.float32) -> Any:
    if array.dtype != dtype or array.layout != "C":
        raise TypeError(f"Lanes live in C-contiguous {dtype} arrays, not {array}.")
    return {1: _real, 2: _complex}[array.ndim - len(indices)]


@intrinsic
def load(typing_context: Any, array: Any, *indices: Any) -> Any:
    """array[*indices] as a real or complex vector."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, array, values[0], indices, values[1])
        return _whole(
            builder, [builder.load(builder.bitcast(a, _VECTOR.as_pointer()), align=4) for a in addresses]
        )

    return _element(array, indices)(array, types.StarArgTuple.from_types(indices)), lower


@intrinsic
def store(typing_context: Any, vector: Any, array: Any, *indices: Any) -> Any:
    """array[*indices] = vector."""
    if vector != _element(array, indices):
        raise TypeError(f"{vector} does not fit {len(indices)} indices into {array}.")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, array, values[1], indices, values[2])
        for part, address in zip(_parts(context, builder, vector, values[0]), addresses, strict=True):
            builder.store(part, builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return types.none(vector, array, types.StarArgTuple.from_types(indices)), lower


def _register_lanes(context: Any) -> int:
    return LANES if "+avx512f" in context.codegen().magic_tuple()[2] else LANES // 2


@intrinsic
def piece_count(typing_context: Any) -> Any:
    """Code that holds more vectors than a narrow processor has registers can take them piece by piece."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant(types.intp, LANES // _register_lanes(context))

    return types.intp(), lower


def _pieces(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The addresses for the last three arguments: a tile, a row and a piece."""
    (tile, row, piece), kinds, width = values[-3:], signature.args[-3:], _register_lanes(context)
    rows = _addresses(context, builder, kinds[0], tile, kinds[1:2], cgutils.pack_array(builder, [row]))
    kind = ir.VectorType(ir.FloatType(), width).as_pointer()
    return [builder.gep(builder.bitcast(address, kind), [piece]) for address in rows]


def _resized(builder: Any, vector: Any, lanes: int) -> Any:
    mask = ir.VectorType(ir.IntType(32), lanes)(list(range(lanes)))
    return builder.shuffle_vector(vector, vector.type(ir.Undefined), mask)


@intrinsic
def load_piece(typing_context: Any, tile: Any, row: Any, piece: Any) -> Any:
    """One piece of tile[row]. The other lanes are undefined, and work on them is optimised away."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _pieces(context, builder, signature, values)
        return _whole(builder, [_resized(builder, builder.load(each, align=4), LANES) for each in addresses])

    return _element(tile, (row,))(tile, row, types.intp), lower


@intrinsic
def store_piece(typing_context: Any, vector: Any, tile: Any, row: Any, piece: Any) -> Any:
    """Put back what was computed from `load_piece`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _pieces(context, builder, signature, values)
        for part, address in zip(_parts(context, builder, vector, values[0]), addresses, strict=True):
            builder.store(_resized(builder, part, _register_lanes(context)), address, align=4)

    return types.none(_element(tile, (row,)), tile, row, types.intp), lower


@intrinsic
def gather(typing_context: Any, table: Any, positions: Any, *indices: Any) -> Any:
    """table.ravel()[positions[*indices]], for uint32 positions."""

    # Single loads are as quick as the gather instruction, and far quicker on processors that microcode it.
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (row,) = _addresses(context, builder, positions, values[1], indices, values[2])
        data = context.make_array(table)(context, builder, values[0]).data
        vector = _VECTOR(ir.Undefined)
        words, word_type = builder.bitcast(row, ir.IntType(64).as_pointer()), ir.IntType(64)
        for lane in range(LANES):
            word = builder.load(builder.gep(words, [_lane(lane // 2)]), align=4)  # two positions at a time
            position = builder.and_(builder.lshr(word, word_type(32 * (lane % 2))), word_type(2**32 - 1))
            vector = builder.insert_element(vector, builder.load(builder.gep(data, [position])), _lane(lane))
        return vector

    return _element(positions, indices, types.uint32)(
        table, positions, types.StarArgTuple.from_types(indices)
    ), lower


@intrinsic
def load_strided(typing_context: Any, samples: Any, first: Any, stride: Any) -> Any:
    """samples[first::stride][:16], of a contiguous complex64 array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(samples)(context, builder, values[0]).data
        start, step = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
        whole = builder.gep(builder.bitcast(data, ir.DoubleType().as_pointer()), [start])
        pairs = ir.VectorType(ir.DoubleType(), LANES)(ir.Undefined)
        for lane in range(LANES):
            value = builder.load(builder.gep(whole, [builder.mul(step, step.type(lane))]), align=4)
            pairs = builder.insert_element(pairs, value, _lane(lane))
        mixed = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
        picks = (_INT_VECTOR(list(range(part, 2 * LANES, 2))) for part in (0, 1))
        return _whole(builder, [builder.shuffle_vector(mixed, mixed, each) for each in picks])

    if samples.dtype != types.complex64 or samples.layout != "C":
        raise TypeError(f"Expected contiguous complex64 samples, not {samples}.")
    return _complex(samples, first, stride), lower


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Begin to bring array.ravel()[index] into the cache. An index beyond the array does no harm."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[ir.IntType(32)] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, to_keep, as_data = map(_lane, (0, 3, 1))
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), to_read, to_keep, as_data])

    return types.none(array, types.intp), lower


def stack_array(dtype: type, *shape: int) -> Any:
    """A function that gives a kernel an uninitialised array of this kind on its stack."""
    kind = types.Array(from_dtype(np.dtype(dtype)), len(shape), "C")
    template: Any = np.zeros(shape, dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(ir.ArrayType(ir.IntType(8), template.nbytes))
        memory.align = 64
        array = context.make_array(kind)(context, builder)
        populate_array(
            array,
            data=builder.bitcast(memory, array.data.type),
            shape=[context.get_constant(types.intp, size) for size in shape],
            strides=[context.get_constant(types.intp, stride) for stride in template.strides],
            itemsize=template.itemsize,
            meminfo=None,
        )
        return array._getvalue()

    def define(typing_context: Any) -> Any:
        return kind(), lower

    return intrinsic(define)
