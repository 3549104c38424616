"""Numba types for real numbers, complex numbers and truth values of several draws at once, and their arithmetic.

LLVM maps the vectors onto whatever registers the processor has. Python numbers broadcast over the lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model, type_callable

WIDTH = 8

Lanes = Any
"""In annotations: a real or complex number of each lane, or an array of them."""
Mask = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_FUSE = ("contract",)


class _LaneType(types.Type):
    pass


REAL, COMPLEX, MASK = _LaneType("RealLanes"), _LaneType("ComplexLanes"), _LaneType("LaneMask")


@register_model(_LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, {REAL: _VECTOR, COMPLEX: _PAIR, MASK: _BITS}[kind])


def _parts(context: Any, builder: Any, kind: types.Type, value: Any) -> list[Any]:
    """The real vector of a value, followed by the imaginary one if it has that."""
    if kind == COMPLEX:
        return [builder.extract_value(value, 0), builder.extract_value(value, 1)]
    if kind == REAL:
        return [value]
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))]


def _whole(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts, _PAIR)


def _widened(parts: list[Any], count: int) -> list[Any]:
    return parts + [_VECTOR(None)] * (count - len(parts))


def _joint_type(*kinds: types.Type) -> types.Type | None:
    if all(kind in (REAL, COMPLEX) or isinstance(kind, types.Float | types.Integer) for kind in kinds):
        return COMPLEX if COMPLEX in kinds else REAL if REAL in kinds else None
    return None


def keep_loops_rolled(builder: Any) -> None:
    """Loops here run two or three times. Unrolling them gains nothing, and multiplies the time to compile."""
    builder.function.attributes.add("optsize")


def _define(functions: list[Any], typer: Callable[..., Any], emit: Callable[..., Any], arity: int) -> None:
    """Give Python functions or operators a meaning for lanes. `emit` maps the parts of the arguments to parts."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        keep_loops_rolled(builder)
        pairs = zip(signature.args, values, strict=True)
        operands = [value if kind == MASK else _parts(context, builder, kind, value) for kind, value in pairs]
        result = emit(builder, *operands)
        return result if signature.return_type in (MASK, types.boolean) else _whole(builder, result)

    typers = {1: lambda a: typer(a), 2: lambda a, b: typer(a, b), 3: lambda a, b, c: typer(a, b, c)}
    patterns = [(_LaneType, *[types.Any] * (arity - 1))] + [(types.Number, _LaneType)] * (arity == 2)
    for function in functions:
        type_callable(function)(lambda context: typers[arity])
        for pattern in patterns:
            lower_builtin(function, *pattern)(lower)


def _add(builder: Any, first: list[Any], second: list[Any]) -> list[Any]:
    summed = [builder.fadd(a, b, flags=_FUSE) for a, b in zip(first, second, strict=False)]
    return summed + max(first, second, key=len)[len(summed) :]


def _negate(builder: Any, parts: list[Any]) -> list[Any]:
    return [builder.fneg(part) for part in parts]


def _multiply(builder: Any, first: list[Any], second: list[Any]) -> list[Any]:
    products = [builder.fmul(a, b, flags=_FUSE) for a in first for b in second]
    if len(products) < 4:
        return products
    return [builder.fsub(products[0], products[3], flags=_FUSE), builder.fadd(*products[1:3], flags=_FUSE)]


def _call(builder: Any, name: str, kind: Any, *operands: Any) -> Any:
    signature = ir.FunctionType(kind, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _vector_function(name: str) -> Callable[..., list[Any]]:
    return lambda builder, *parts: [_call(builder, f"llvm.{name}.v{WIDTH}f64", _VECTOR, *(part[0] for part in parts))]


def _library_function(name: str) -> Callable[..., list[Any]]:
    """One of C's, lane by lane."""

    def emit(builder: Any, parts: list[Any]) -> list[Any]:
        result = parts[0]
        for lane in map(ir.IntType(32), range(WIDTH)):
            value = _call(builder, name, ir.DoubleType(), builder.extract_element(parts[0], lane))
            result = builder.insert_element(result, value, lane)
        return [result]

    return emit


def _select(builder: Any, mask: Any, first: list[Any], second: list[Any]) -> list[Any]:
    count = max(len(first), len(second))
    return [builder.select(mask, a, b) for a, b in zip(_widened(first, count), _widened(second, count), strict=True)]


def _dot(builder: Any, first: list[Any], second: list[Any]) -> list[Any]:
    products = [builder.fmul(a, b, flags=_FUSE) for a, b in zip(first, second, strict=False)]
    return products if len(products) == 1 else [builder.fadd(*products, flags=_FUSE)]


def _only_in_kernels(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        raise TypeError(f"{name} exists only inside kernels.")

    function.__name__ = function.__qualname__ = name
    return function


conj, sqrt, log, log1p, exp = map(_only_in_kernels, ("conj", "sqrt", "log", "log1p", "exp"))
sin, cos, arctan = map(_only_in_kernels, ("sin", "cos", "arctan"))
maximum, minimum, where, any_lane = map(_only_in_kernels, ("maximum", "minimum", "where", "any_lane"))
dot = _only_in_kernels("dot")
"""Re(conj(a) b)."""


def _real(*kinds: types.Type) -> types.Type | None:
    return REAL if _joint_type(*kinds) == REAL else None


def _masks(*kinds: types.Type) -> types.Type | None:
    return MASK if set(kinds) == {MASK} else None


def _comparison(relation: str) -> Callable[..., Any]:
    return lambda builder, first, second: builder.fcmp_ordered(relation, first[0], second[0])


def _extreme(relation: str) -> Callable[..., list[Any]]:
    """One instruction. Like `torch.clamp`, it keeps a NaN in its first argument."""
    return lambda builder, a, b: _select(builder, _comparison(relation)(builder, b, a), b, a)


_define([operator.add, operator.iadd], _joint_type, _add, 2)
_define([operator.sub, operator.isub], _joint_type, lambda builder, a, b: _add(builder, a, _negate(builder, b)), 2)
_define([operator.mul, operator.imul], _joint_type, _multiply, 2)
_define([operator.truediv, operator.itruediv], _real, lambda builder, a, b: [builder.fdiv(a[0], b[0])], 2)
_define([operator.neg], _joint_type, _negate, 1)
_define([conj], _joint_type, lambda builder, parts: parts[:1] + _negate(builder, parts[1:]), 1)
_define([dot], lambda a, b: _joint_type(a, b) and REAL, _dot, 2)
_define([abs], _real, _vector_function("fabs"), 1)
_define([sqrt], _real, _vector_function("sqrt"), 1)
_define([log], _real, _vector_function("log"), 1)
_define([exp], _real, _vector_function("exp"), 1)
for _function, _name in {log1p: "log1p", sin: "sin", cos: "cos", arctan: "atan"}.items():
    _define([_function], _real, _library_function(_name), 1)
_define([maximum], _real, _extreme(">"), 2)
_define([minimum], _real, _extreme("<"), 2)
_define([where], lambda mask, a, b: _masks(mask) and _joint_type(REAL, a, b), _select, 3)
for _relation, _name in {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}.items():
    _define([getattr(operator, _name)], lambda a, b: _real(a, b) and MASK, _comparison(_relation), 2)
_define([operator.and_, operator.iand], _masks, lambda builder, a, b: builder.and_(a, b), 2)
_define([operator.or_, operator.ior], _masks, lambda builder, a, b: builder.or_(a, b), 2)
_define([operator.invert], _masks, lambda builder, mask: builder.not_(mask), 1)
_define(
    [any_lane],
    lambda mask: _masks(mask) and types.boolean,
    lambda builder, mask: builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)),
    1,
)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _LaneType

    def resolve_real(self, kind: types.Type) -> types.Type:
        return REAL


@lower_getattr(_LaneType, "real")
def _real_part(context: Any, builder: Any, kind: types.Type, value: Any) -> Any:
    return _parts(context, builder, kind, value)[0]


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """A number in every lane."""
    return REAL(number), lambda context, builder, signature, values: _parts(context, builder, number, values[0])[0]


@intrinsic
def power_of_two(typing: Any, bits: Any) -> Any:
    """The number whose exponent is in the last bits of another."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = ir.VectorType(ir.IntType(64), WIDTH)
        return builder.bitcast(builder.shl(builder.bitcast(values[0], whole), whole([52] * WIDTH)), _VECTOR)

    return REAL(REAL), lower


@intrinsic
def entry_of(typing: Any, array: Any, number: Any) -> Any:
    """A real number in the type of an array's entries."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _whole(builder, _widened(_parts(context, builder, number, values[1]), 1 + (array.dtype == COMPLEX)))

    return array.dtype(array, number), lower
