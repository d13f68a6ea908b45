"""A vector of 16 numbers as a Numba type, with the usual operators. LLVM maps it to whatever registers the CPU has.

Loops written on it are vectorised by construction, however short they are, where the compiler's own vectoriser gives
up on few particles. A scalar beside a vector stands for 16 copies of itself. `>>` shifts zeros in.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled

#: The float32 numbers in a 512-bit register.
LANES = 16
INT = ir.IntType(32)
ELEMENTS = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.int32: INT,
    types.boolean: ir.IntType(1),
}


class Lanes(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ELEMENTS[self.element], LANES)


SINGLE, DOUBLE, WHOLE, MASK = map(Lanes, ELEMENTS)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.llvm)


def _as(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    """A vector as it is, or a scalar in every lane."""
    if isinstance(given, Lanes):
        return value
    blank = ir.Constant(wanted.llvm, ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, wanted.element), INT(0))
    return builder.shuffle_vector(first, blank, ir.Constant(WHOLE.llvm, None))


def _common(*kinds: Any) -> Lanes | None:
    vectors = {kind for kind in kinds if isinstance(kind, Lanes)}
    return vectors.pop() if len(vectors) == 1 else None


def _define(functions: list[Any], emit: Callable[..., Any], result: Lanes | None = None, arity: int = 2) -> None:
    """Teach Numba these Python functions on vectors. `emit` takes the builder, whether the vectors are floats, and
    them.
    """

    def generic(self: Any, args: Any, kws: Any) -> Any:
        return (result or kind)(*args) if len(args) == arity and (kind := _common(*args)) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _common(*signature.args)
        assert kind is not None
        values = [_as(context, builder, *each, kind) for each in zip(args, signature.args, strict=True)]
        return emit(builder, kind in (SINGLE, DOUBLE), *values)

    for function in functions:
        infer_global(function)(
            type("Template", (AbstractTemplate,), {"key": staticmethod(function), "generic": generic})
        )
        for kinds in [(Lanes,)] if arity == 1 else [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]:
            lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, is_float: bool, one: Any, other: Any) -> Any:
        return (
            getattr(builder, f"f{name}")(one, other, flags=["contract"])
            if is_float
            else getattr(builder, name)(one, other)
        )

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, is_float, *pair: (builder.fcmp_ordered if is_float else builder.icmp_signed)(sign, *pair)


def _bitwise(name: str) -> Callable[..., Any]:
    return lambda builder, _, *pair: getattr(builder, name)(*pair)


def _extreme(sign: str) -> Callable[..., Any]:
    """A minimum or maximum. It returns its first argument if either is NaN, so that a bound does not hide a NaN."""
    return lambda builder, is_float, one, other: builder.select(
        _comparison(sign)(builder, is_float, other, one), other, one
    )


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, _: bool, value: Any) -> Any:
        full = f"llvm.{name}.v{LANES}{value.type.element.intrinsic_name}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(value.type, [value.type]), full), [value]
        )

    return emit


def minimum(one: Any, other: Any) -> Any: ...
def maximum(one: Any, other: Any) -> Any: ...
def sqrt(value: Any) -> Any: ...


for _name, _instruction in {"add": "add", "sub": "sub", "mul": "mul", "truediv": "div"}.items():
    _define([getattr(operator, _name), getattr(operator, f"i{_name}")], _arithmetic(_instruction))
for _name, _instruction in {"and_": "and_", "or_": "or_", "xor": "xor", "lshift": "shl", "rshift": "lshr"}.items():
    _define([getattr(operator, _name), getattr(operator, f"i{_name.rstrip('_')}")], _bitwise(_instruction))
for _name, _instruction in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define([getattr(operator, _name)], _comparison(_instruction), MASK)
_define([minimum], _extreme("<"))
_define([maximum], _extreme(">"))
_define([operator.neg], lambda builder, _, value: builder.fneg(value), arity=1)
_define([operator.invert], lambda builder, _, value: builder.not_(value), arity=1)
_define([abs], _llvm("fabs"), arity=1)
_define([sqrt], _llvm("sqrt"), arity=1)


def _conversion(wanted: Lanes, instructions: dict[Lanes, str]) -> Any:
    @intrinsic
    def convert(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if value in instructions:
                return getattr(builder, instructions[value])(args[0], wanted.llvm)
            return _as(context, builder, args[0], value, wanted)

        return wanted(value), emit

    return convert


#: Each makes a vector of one type from a scalar or from another vector.
single = _conversion(SINGLE, {DOUBLE: "fptrunc", WHOLE: "sitofp", MASK: "uitofp"})
double = _conversion(DOUBLE, {SINGLE: "fpext"})
whole = _conversion(WHOLE, {SINGLE: "fptosi", MASK: "zext"})
#: The same bits, seen as the other kind.
bits_of = _conversion(WHOLE, {SINGLE: "bitcast"})
from_bits = _conversion(SINGLE, {WHOLE: "bitcast"})


@intrinsic
def where(typing: Any, mask: Any, one: Any, other: Any) -> Any:
    kind = _common(one, other) or SINGLE

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            args[0], _as(context, builder, args[1], one, kind), _as(context, builder, args[2], other, kind)
        )

    return kind(mask, one, other), emit


@intrinsic
def lane_numbers(typing: Any) -> Any:
    return WHOLE(), lambda *_: ir.Constant(WHOLE.llvm, [*range(LANES)])


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(mask), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, width = args[0], LANES
        while width := width // 2:
            halves = (ir.Constant(ir.VectorType(INT, width), [*range(first, first + width)]) for first in (0, width))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, INT(0))

    return value.element(value), emit


@compiled
def largest(values: Vector) -> float:
    """The maximum over the lanes."""
    peak = -math.inf
    for lane in range(LANES):
        peak = max(peak, total(where(lane_numbers() == lane, values, 0.0)))
    return peak


class Grid(types.Array):
    """Vectors in rows and columns. An index is never negative, which spares every access a test."""

    def __init__(self, element: Any) -> None:
        super().__init__(Lanes(element), 2, "C", aligned=False, name=f"Grid({element})")


register_model(Grid)(models.ArrayModel)


def _cell(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    grid = context.make_array(signature.args[0])(context, builder, args[0])
    index = cgutils.unpack_tuple(builder, args[1])
    row, column = (context.cast(builder, *each, types.intp) for each in zip(index, signature.args[1], strict=True))
    return builder.gep(grid.data, [builder.add(builder.mul(row, builder.extract_value(grid.shape, 1)), column)])


@lower_builtin(operator.getitem, Grid, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_cell(context, builder, signature, args), align=1)


@lower_builtin(operator.setitem, Grid, types.BaseTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> None:
    builder.store(args[2], _cell(context, builder, signature, args), align=1)


def _kind_in(array: Any) -> Lanes:
    return array.dtype if isinstance(array, Grid) else Lanes(array.dtype)


def _address(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    """The address of the number at this place in a contiguous array's memory."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, ELEMENTS[_kind_in(kind).element].as_pointer()), [place])


@intrinsic
def take(typing: Any, array: Any, places: Any) -> Any:
    """Load a vector from a contiguous array, indexed as if flat: at a vector of places, or the 16 from one place on."""
    kind = _kind_in(array)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if places != WHOLE:
            return builder.load(
                builder.bitcast(_address(context, builder, array, *args), kind.llvm.as_pointer()), align=1
            )
        found = ir.Constant(kind.llvm, ir.Undefined)
        for lane in map(INT, range(LANES)):
            address = _address(context, builder, array, args[0], builder.extract_element(args[1], lane))
            found = builder.insert_element(found, builder.load(address), lane)
        return found

    return kind(array, places), emit


@intrinsic
def take_one(typing: Any, array: Any, place: Any) -> Any:
    """Load one number into every lane."""
    kind = _kind_in(array)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as(context, builder, builder.load(_address(context, builder, array, *args)), kind.element, kind)

    return kind(array, place), emit


@intrinsic
def put(typing: Any, array: Any, places: Any, value: Any) -> Any:
    """Store a vector, at places as in `take`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if places != WHOLE:
            address = _address(context, builder, array, *args[:2])
            builder.store(args[2], builder.bitcast(address, value.llvm.as_pointer()), align=1)
        for lane in map(INT, range(LANES * (places == WHOLE))):
            address = _address(context, builder, array, args[0], builder.extract_element(args[1], lane))
            builder.store(builder.extract_element(args[2], lane), address)

    return (types.void(array, places, value), emit) if value == _kind_in(array) else None


@intrinsic
def _as_vectors(typing: Any, numbers: Any, shape: Any) -> Any:
    """A view, on a cache line's boundary, of a flat array that has one vector to spare."""
    kind = Grid(numbers.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flat = context.make_array(numbers)(context, builder, args[0])
        view = context.make_array(kind)(context, builder)
        whole_number = cgutils.intp_t
        _, columns = cgutils.unpack_tuple(builder, args[1])
        first = builder.and_(
            builder.add(builder.ptrtoint(flat.data, whole_number), whole_number(63)), whole_number(-64)
        )
        size = whole_number(LANES * numbers.dtype.bitwidth // 8)
        data = builder.inttoptr(first, kind.dtype.llvm.as_pointer())
        populate_array(view, data, args[1], [builder.mul(columns, size), size], size, flat.meminfo)
        context.nrt.incref(builder, numbers, args[0])
        return view._getvalue()

    return kind(numbers, shape), emit


@allocating
def vectors(n_rows: int, n_columns: int) -> Vectors:
    """A grid of float32 vectors of zeros. It has spare rows, for loops that take several rows at a time."""
    return _as_vectors(np.zeros(((n_rows + 4) * n_columns + 1) * LANES, np.float32), (n_rows + 4, n_columns))
