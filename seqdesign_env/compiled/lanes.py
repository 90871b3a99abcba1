"""A number type for kernels that holds one double for each of eight separate problems.

Our matrices are tiny, so a scalar kernel spends its time on loop counters and waiting for
divisions. With `Lanes` as its number, the same source solves eight trials (or lattice nodes, or
rollouts) per instruction. Arithmetic and comparisons work as on floats; a branch becomes `where`.
Lanes never mix, so a result does not depend on its neighbours.

This is the only file that knows about LLVM.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic as _untyped_intrinsic
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numpy.typing import NDArray

from seqdesign_env.compiled.jit import allocator, helper, routine

WIDTH = 8

Array: TypeAlias = NDArray[Any]
Lanes: TypeAlias = Any
"""Eight doubles. A float converts to it by being repeated."""
LaneArray: TypeAlias = Array
"""An array whose elements are `Lanes`."""

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _untyped_intrinsic

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)


class _Vector(types.Type):  # type: ignore[misc]
    def can_convert_from(self, context: Any, other: Any) -> Any:
        repeats = self == _lanes and isinstance(other, types.Float | types.Integer)
        return Conversion.safe if repeats else None


_lanes = _Vector("lanes")
_mask = _Vector("lane_mask")
register_model(_Vector)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, _DOUBLES if kind == _lanes else _BITS
    )
)


def _repeat(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    """Generate the code that converts one number to `Lanes`, by repeating it in every lane."""
    scalar = context.cast(builder, value, source, types.float64)
    one = builder.insert_element(_DOUBLES(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(function: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Teach Numba an operator on the type `operand`, which gives the type `result`.

    `emit(builder, *values)` generates the operator's LLVM instructions.
    """

    def pair(left: Any, right: Any) -> Any:
        return result(operand, operand) if operand in (left, right) else None

    def single(value: Any) -> Any:
        return result(operand) if value == operand else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Ask for small code, as `private` does for every function. Without this, an untested Numba
        # would unroll and inline more, fuse other products with sums, and so round differently.
        attributes = builder.function.attributes
        attributes.add("optsize")
        if "alwaysinline" not in attributes:
            attributes.add("noinline")
        return emit(builder, *values)

    unary = function in (operator.neg, operator.invert, abs, math.sqrt, math.log)
    type_callable(function)(lambda context: single if unary else pair)
    lower_builtin(function, *[_Vector] * (1 if unary else 2))(lower)


def _instruction(name: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-add, and no reordering. In a·b + c·d, either may be fused.
    return lambda builder, *values: getattr(builder, name)(*values, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


def _library(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [value])

    return emit


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def maximum(left: Lanes, right: Lanes) -> Lanes:
    """The larger of two, lane by lane."""
    return np.maximum(left, right)


def minimum(left: Lanes, right: Lanes) -> Lanes:
    """The smaller of two, lane by lane."""
    return np.minimum(left, right)


def _register() -> None:
    for scalar in (types.Float, types.Integer):
        lower_cast(scalar, _Vector)(_repeat)
    for name, code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for spelling in (name, f"i{name}"):
            _define(getattr(operator, spelling), _lanes, _lanes, _instruction(code))
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
        _define(getattr(operator, name), _lanes, _mask, _comparison(symbol))
    _define(operator.neg, _lanes, _lanes, _instruction("fneg"))
    _define(abs, _lanes, _lanes, _library("fabs"))
    _define(math.sqrt, _lanes, _lanes, _library("sqrt"))
    _define(math.log, _lanes, _lanes, _library("log"))
    _define(maximum, _lanes, _lanes, _extreme(">"))
    _define(minimum, _lanes, _lanes, _extreme("<"))
    _define(operator.and_, _mask, _mask, lambda builder, a, b: builder.and_(a, b))
    _define(operator.or_, _mask, _mask, lambda builder, a, b: builder.or_(a, b))
    _define(operator.invert, _mask, _mask, lambda builder, a: builder.not_(a))


_register()


@intrinsic
def of(context: Any, value: Any) -> Any:
    """`Lanes` that hold the same number in every lane."""
    return _lanes(_lanes), lambda _, builder, __, values: values[0]


@intrinsic
def where(context: Any, mask: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where the mask is set, and `no` in the others."""
    return _lanes(_mask, _lanes, _lanes), lambda _, builder, __, values: builder.select(*values)


@intrinsic
def some(context: Any, mask: Any) -> Any:
    """Whether the mask is set in any lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_mask), emit


@intrinsic
def pick(context: Any, value: Any, lane: Any) -> Any:
    """The float that `value` holds in the given lane."""
    signature = types.float64(_lanes, types.intp)
    return signature, lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def place(context: Any, array: Any, index: Any, lane: Any, value: Any) -> Any:
    """Set one lane of `array.flat[index]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        doubles = builder.bitcast(builder.gep(data, [values[1]]), ir.DoubleType().as_pointer())
        builder.store(values[3], builder.gep(doubles, [values[2]]))

    return types.none(array, types.intp, types.intp, types.float64), emit


def _prefetch(builder: Any, address: Any) -> None:
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    # The flags mean: for reading, keep it in every level of the cache, and it is data.
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), flag(0), flag(3), flag(1)])


@intrinsic
def prefetch(context: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask the processor to fetch `array[row, column]` early. An index out of range does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        address = builder.bitcast(source.data, cgutils.voidptr_t)
        for axis, index in enumerate(values[1:]):
            stride = builder.extract_value(source.strides, axis)
            address = builder.gep(address, [builder.mul(index, stride)])
        _prefetch(builder, address)

    return types.none(array, types.intp, types.intp), emit


@intrinsic
def call(context: Any, address: Any, array: Any, out: Any) -> Any:
    """Call the C function `void (double *, double *)` at an address, on two arrays of lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[1:], values[1:], strict=True)
        data = [context.make_array(kind)(context, builder, value).data for kind, value in arrays]
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in data])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), data)

    return types.none(types.intp, array, out), emit


@intrinsic
def _view(context: Any, buffer: Any, shape: Any) -> Any:
    """View a buffer of doubles as an array of `Lanes` that starts on a 64-byte boundary.

    The buffer must have eight spare doubles, to leave room for that alignment.
    """
    kind = types.Array(_lanes, shape.count, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(buffer)(context, builder, values[0])
        word, size = cgutils.intp_t, 8 * WIDTH
        address = builder.add(builder.ptrtoint(source.data, word), word(size - 1))
        extents = cgutils.unpack_tuple(builder, values[1])
        strides = [word(size)]
        for extent in extents[:0:-1]:
            strides.insert(0, builder.mul(strides[0], extent))
        view = context.make_array(kind)(context, builder)
        data = builder.inttoptr(builder.and_(address, word(-size)), _DOUBLES.as_pointer())
        context.populate_array(
            view,
            data=data,
            shape=extents,
            strides=strides,
            itemsize=word(size),
            meminfo=source.meminfo,
        )
        context.nrt.incref(builder, buffer, values[0])
        return view._getvalue()

    return kind(buffer, types.UniTuple(types.intp, shape.count)), emit


@allocator
def vector(size: int) -> LaneArray:
    """An uninitialised array of lanes, [size]."""
    array: LaneArray = _view(np.empty((size + 1) * WIDTH), (size,))
    return array


@allocator
def matrix(rows: int, columns: int) -> LaneArray:
    """An uninitialised array of lanes, [rows, columns]."""
    array: LaneArray = _view(np.empty((rows * columns + 1) * WIDTH), (rows, columns))
    return array


@intrinsic
def put(context: Any, value: Any, lane: Any, number: Any) -> Any:
    """`value`, with a float in place of one of its lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return _lanes(_lanes, types.intp, types.float64), emit


@intrinsic
def look_up(context: Any, table: Any, rows: Any, width: Any, column: Any) -> Any:
    """`table[width × row + column]` in each lane, where `rows` are rounded down."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.gep(context.make_array(table)(context, builder, values[0]).data, [values[3]])
        whole = builder.fptosi(values[1], ir.VectorType(ir.IntType(32), WIDTH))
        found, word = _DOUBLES(None), cgutils.intp_t
        for lane in map(word, range(WIDTH)):
            row = builder.sext(builder.extract_element(whole, lane), word)
            number = builder.load(builder.gep(data, [builder.mul(row, values[2])]))
            found = builder.insert_element(found, number, lane)
        return found

    return _lanes(table, _lanes, types.intp, types.intp), emit


@intrinsic
def _transpose(context: Any, target: Any, source: Any, starts: Any) -> Any:
    """Do what `_take` does, eight elements at a time, and return how many elements that covers.

    It covers none unless `source` is a contiguous array of doubles.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = cgutils.intp_t
        if source.layout != "C" or source.dtype != types.float64:
            return word(0)
        into = context.make_array(target)(context, builder, values[0])
        data = context.make_array(source)(context, builder, values[1]).data
        offsets = (builder.extract_element(values[2], word(lane)) for lane in range(WIDTH))
        runs = [builder.gep(data, [builder.fptosi(offset, word)]) for offset in offsets]
        half, masks = WIDTH // 2, ir.VectorType(ir.IntType(32), WIDTH)
        zips = [masks([k // 2 + k % 2 * WIDTH + at for k in range(WIDTH)]) for at in (0, half)]
        whole = builder.and_(into.nitems, word(-WIDTH))
        with cgutils.for_range_slice(builder, word(0), whole, word(WIDTH)) as (index, _):
            eights = [builder.bitcast(builder.gep(run, [index]), into.data.type) for run in runs]
            for eight in eights:
                _prefetch(builder, builder.gep(eight, [word(12)]))
            vectors = [builder.load(eight, align=8) for eight in eights]
            for _ in range(WIDTH.bit_length() - 1):  # Each round is a perfect shuffle.
                pairs = zip(vectors[:half], vectors[half:], strict=True)
                vectors = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in zips]
            for k, vector in enumerate(vectors):
                builder.store(vector, builder.gep(into.data, [builder.add(index, word(k))]))
        return whole

    return types.intp(target, source, _lanes), emit


@helper
def _take(target: LaneArray, source: Array, starts: Lanes) -> None:
    """Fill each lane of `target` from `source.flat`, beginning where that lane of `starts` says."""
    done = _transpose(target, source, starts)
    for lane in range(WIDTH):
        start = np.int64(pick(starts, lane))
        for index in range(done, target.size):
            place(target, index, lane, source.flat[start + index])


@routine
def load(target: LaneArray, source: Array, first: int, repeats: int) -> None:
    """Copy consecutive items of an ordinary array into the lanes of `target`, one to each lane.

    An item is a run of `source` with as many numbers as `target` has elements. Each item is used
    `repeats` times in a row, and the first lane takes place `first` of that repeated sequence.
    Lanes past the end take the last item.
    """
    starts, (item, used) = of(0.0), divmod(first, repeats)
    for lane in range(WIDTH):
        starts = put(starts, lane, item)
        used += 1
        if used == repeats:
            item, used = item + 1, 0
    _take(target, source, minimum(starts * target.size, source.size - target.size))


@routine
def gather(target: LaneArray, source: Array, items: Array, first: int) -> None:
    """Copy the start of `source[item]` into each lane, for the `items` from `first` on.

    Spare lanes repeat the last item.
    """
    starts = of(0.0)
    for lane in range(WIDTH):
        starts = put(starts, lane, items[min(first + lane, len(items) - 1)])
    _take(target, source, starts * (source.size // len(source)))


@routine
def store(target: Array, source: LaneArray, first: int) -> None:
    """Write each lane to one item of `target`, from `target[first]` on. Spare lanes are dropped."""
    for lane in range(min(WIDTH, len(target) - first)):
        start = (first + lane) * source.size
        for index in range(source.size):
            target.flat[start + index] = pick(source.flat[index], lane)


@routine
def copy(target: LaneArray, source: Array) -> None:
    """Copy between arrays of one shape. Floats are repeated in every lane."""
    for index in range(target.size):
        target.flat[index] = source.flat[index]


@routine
def clear(target: LaneArray) -> None:
    """Set every element to zero."""
    for index in range(target.size):
        target.flat[index] = 0.0


_ROUNDER = 1.5 * 2.0**52 + 1023.0  # Adding this rounds a double to a whole number.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # ln 2, in two parts


@intrinsic
def _power_of_two(context: Any, shifted: Any) -> Any:
    """2^k, given a double whose lowest bits hold k + 1023, which are shifted into the exponent."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        exponent = builder.shl(builder.bitcast(values[0], _WORDS), _WORDS([52] * WIDTH))
        return builder.bitcast(exponent, _DOUBLES)

    return _lanes(_lanes), emit


@helper
def exp(x: Lanes) -> Lanes:
    """e^x in every lane, to two units in the last place. x is clipped to ±700.

    The C library's exp would take the lanes one at a time. This one writes x as k ln 2 + r, with k
    whole and r small, and multiplies 2^k by a Taylor series for e^r.
    """
    x = minimum(maximum(x, -700.0), 700.0)
    shifted = x * 1.4426950408889634 + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    return (1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))) * _power_of_two(shifted)


@intrinsic
def _exponent(context: Any, x: Any) -> Any:
    """The whole number k for which x/2^k lies between 1 and 2, read from the bits of x."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.lshr(builder.bitcast(values[0], _WORDS), _WORDS([52] * WIDTH))
        words = builder.trunc(biased, ir.VectorType(ir.IntType(32), WIDTH))
        return builder.fsub(builder.sitofp(words, _DOUBLES), _DOUBLES([1023.0] * WIDTH))

    return _lanes(_lanes), emit


@routine
def log(x: Lanes) -> Lanes:
    """The natural logarithm in every lane, to two units in the last place.

    It writes x as 2^k m, with m near 1, and sums the series of log m = 2 atanh((m − 1)/(m + 1)).
    Only a number near the ends of a double's range, or not positive, is left to the C library.
    """
    k = _exponent(x * 2.0**0.5)
    m = x * _power_of_two(_ROUNDER - k)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = (2 / 3 + z * (2 / 5)) + z2 * (2 / 7 + z * (2 / 9))
    high = (2 / 11 + z * (2 / 13)) + z2 * (2 / 15 + z * (2 / 17)) + z4 * (2 / 19 + z * (2 / 21))
    value = k * _LN2_HIGH + (m - 1.0 - (s * (m - 1.0 - z * (low + z4 * high)) - k * _LN2_LOW))
    ordinary = (x > 1e-300) & (x < 1e300)
    return where(ordinary, value, math.log(x)) if some(~ordinary) else value


@routine
def asinh(x: Lanes) -> Lanes:
    """The inverse hyperbolic sine in every lane. Near 0 its error is about 1e-16, whatever x is."""
    size = log(abs(x) + math.sqrt(x * x + 1.0))
    return where(x < 0.0, -size, size)
