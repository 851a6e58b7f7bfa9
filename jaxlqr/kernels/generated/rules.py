"""Evaluates a jaxpr on arrays of scalars, by one rule for each primitive. `RULES` is all that a step may use.

The C++ functions that the rules name are in cpp/lanes.h and cpp/elementary.h, and for CUDA in cpp/thread_step.h.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxlqr._tracing import is_traced
from jaxlqr.kernels.generated import algorithms, indexing
from jaxlqr.kernels.generated.scalars import (
    ABSOLUTE,
    ADD,
    AND,
    DIVIDE,
    EQUAL,
    GREATER,
    LARGER,
    LESS,
    MULTIPLY,
    NOT,
    OR,
    REAL,
    SMALLER,
    SUBTRACT,
    TRUTH,
    WHOLE,
    Code,
    NotGenerated,
    Operation,
    Scalar,
    check_size,
    check_type,
    comparison,
    each,
)

Rule = Callable[..., Any]  # of the code, the equation and its operands; it gives an array, or a list of them
Equation = Any  # of a jaxpr. Its variables are all arrays, which the types of JAX do not say
MOST_ROUNDS = 256  # of a loop within a step, which is written out


def evaluate(code: Code, function: Any, arguments: Sequence[np.ndarray], constants: Any = ()) -> list[np.ndarray]:
    """The results of a jaxpr, which may be a closed one."""
    jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", constants)
    if is_traced(constants):
        raise NotGenerated("a step uses a traced number from outside")
    known = {name: code.constants(a, name.aval.dtype) for name, a in zip(jaxpr.constvars, constants, strict=True)}
    known |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> np.ndarray:
        return code.constants(atom.val, atom.aval.dtype) if hasattr(atom, "val") else known[atom]

    for equation in jaxpr.eqns:
        if (name := equation.primitive.name) not in RULES:
            raise NotGenerated(f"a step uses JAX's primitive {name!r}, which the generator lacks")
        for result in equation.outvars:
            check_type(result.aval.dtype)
            check_size(result.aval.size)
        found = RULES[name](code, equation, *map(read, equation.invars))
        for result, array in zip(equation.outvars, found if isinstance(found, list) else [found], strict=True):
            known[result] = np.asarray(array, object).reshape(result.aval.shape)
    return list(map(read, jaxpr.outvars))


def _result(equation: Equation) -> Any:
    return equation.outvars[0].aval


# Entry by entry


def entrywise(operation: Operation) -> Rule:
    return lambda code, _, *arrays: each(functools.partial(code.apply, operation), *arrays)


def _function(name: str, operands: int = 1) -> Rule:
    return entrywise(Operation(f"{name}({', '.join(['{}'] * operands)})"))


def _total_order(sign: str) -> Rule:
    """As for `searchsorted`, in which NaN has its place."""
    return entrywise(comparison(sign)._replace(real=f"rank_of({{}}) {sign} rank_of({{}})"))


def _same_bits(code: Code, equation: Equation, a: np.ndarray) -> np.ndarray:
    given, wanted = equation.invars[0].aval.dtype, _result(equation).dtype
    if {given, wanted} != {REAL, WHOLE}:
        raise NotGenerated(f"a step takes the bits of {given} for {wanted}, which the generator cannot")
    return each(functools.partial(code.call, "as_number({})" if wanted == REAL else "bits_of({})", wanted), a)


def _circular(form: str) -> Rule:
    """The sine and the cosine of an angle come from one call."""

    def one(code: Code, angle: Scalar) -> Scalar:
        return code.apply(Operation(form), code.call("on_circle({})", angle.dtype, angle))

    return lambda code, _, a: each(functools.partial(one, code), a)


def _shift(name: str, kind: str) -> Rule:
    """It sees the bits as signed ("i") or as unsigned ("u")."""

    def one(code: Code, a: Scalar, places: Scalar) -> Scalar:
        seen = code.convert(a, np.dtype(f"{kind}{a.dtype.itemsize}")) if a.dtype.itemsize < 8 else a
        return code.convert(code.apply(Operation(whole=f"{name}({{}}, {{}})"), seen, places), a.dtype)

    return lambda code, _, *arrays: each(functools.partial(one, code), *arrays)


def _integer_power(code: Code, a: Scalar, exponent: int) -> Scalar:
    if exponent < 0:
        return code.apply(DIVIDE, code.constant(1, a.dtype), _integer_power(code, a, -exponent))
    if exponent < 2:
        return a if exponent else code.constant(1, a.dtype)
    half = _integer_power(code, code.apply(MULTIPLY, a, a), exponent // 2)
    return code.apply(MULTIPLY, a, half) if exponent % 2 else half


def _polynomial(code: Code, x: Scalar, *rising: Scalar) -> Scalar:
    return functools.reduce(lambda total, term: code.apply(ADD, code.apply(MULTIPLY, total, x), term), rising[::-1])


def _one_minus_square(code: Code, x: Scalar) -> Scalar:
    one = code.constant(1, x.dtype)
    return code.apply(MULTIPLY, code.apply(ADD, one, x), code.apply(SUBTRACT, one, x))


def _converted(code: Code, equation: Equation, a: np.ndarray) -> np.ndarray:
    return each(functools.partial(code.convert, dtype=_result(equation).dtype), a)


def _promoting(operation: Operation) -> Rule:
    """For a primitive whose operands need not have its result's type."""
    return lambda code, e, *arrays: entrywise(operation)(code, e, *(_converted(code, e, a) for a in arrays))


def _round(code: Code, equation: Equation, a: np.ndarray) -> np.ndarray:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return _function("nearest_even" if to_even else "nearest_away")(code, equation, a)


def _choose(code: Code, which: Scalar, *cases: Scalar) -> Scalar:
    found = cases[0]
    for index, case in enumerate(cases[1:], 1):
        is_it = which if which.dtype == TRUTH else code.apply(EQUAL, which, code.constant(index, which.dtype))
        found = code.where(is_it, case, found)
    return found


def _clamp(code: Code, equation: Equation, low: np.ndarray, a: np.ndarray, high: np.ndarray) -> np.ndarray:
    return entrywise(SMALLER)(code, equation, entrywise(LARGER)(code, equation, a, low), high)


# Along axes


def _rows(array: np.ndarray, along: Sequence[int], first: Sequence[int] = ()) -> np.ndarray:
    """The array with three axes: over the `first` ones, over the rest, and over those that it is summed `along`."""
    groups = first, [axis for axis in range(array.ndim) if axis not in (*first, *along)], along
    shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(shape)


def _reduced(code: Code, operation: Operation, terms: np.ndarray, empty: Scalar) -> Scalar:
    return functools.reduce(functools.partial(code.apply, operation), terms) if len(terms) else empty


def _reduction(operation: Operation, empty: int = 0) -> Rule:
    def rule(code: Code, equation: Equation, a: np.ndarray) -> np.ndarray:
        nothing = code.constant(empty, _result(equation).dtype)
        return np.array([_reduced(code, operation, row, nothing) for row in _rows(a, equation.params["axes"])[0]])

    return rule


def _running(operation: Operation) -> Rule:
    def rule(code: Code, equation: Equation, a: np.ndarray) -> np.ndarray:
        axis, join = equation.params["axis"], np.frompyfunc(functools.partial(code.apply, operation), 2, 1)
        flipped = (axis,) * equation.params["reverse"]
        return np.flip(join.accumulate(np.flip(a, flipped), axis), flipped)

    return rule


def _position(sign: str) -> Rule:
    """That of the first extreme, or of the first NaN."""
    wins = comparison(sign)._replace(real=f"(({{0}} {sign} {{1}}) | ({{0}} != {{0}})) & ({{1}} == {{1}})")

    def along(code: Code, row: np.ndarray, dtype: np.dtype) -> Scalar:
        best, found = row[0], code.constant(0, dtype)
        for index, entry in enumerate(row[1:], 1):
            better = code.apply(wins, entry, best)
            best, found = code.where(better, entry, best), code.where(better, code.constant(index, dtype), found)
        return found

    return lambda code, e, a: np.array([along(code, row, _result(e).dtype) for row in _rows(a, e.params["axes"])[0]])


def _product(code: Code, equation: Equation, *arrays: np.ndarray) -> np.ndarray:
    left, right = map(_rows, (_converted(code, equation, a) for a in arrays), *equation.params["dimension_numbers"])
    check_size(left.size * right.shape[1])
    terms = each(functools.partial(code.apply, MULTIPLY), left[:, :, None], right[:, None])
    zero = code.constant(0, _result(equation).dtype)
    return np.array([_reduced(code, ADD, terms[place], zero) for place in np.ndindex(terms.shape[:3])])


def _on_matrices(function: Callable[..., list[np.ndarray]]) -> Rule:
    """Any axes before the last two are a batch."""

    def rule(code: Code, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
        if not all(a.size for a in arrays):
            return [np.empty(result.aval.shape, object) for result in equation.outvars]
        batch = np.ndindex(arrays[0].shape[:-2])
        found = [function(code, *(a[place] for a in arrays), **equation.params) for place in batch]
        return [np.stack(results) for results in zip(*found, strict=True)]

    return rule


def _sort(code: Code, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    moved = [np.moveaxis(a, equation.params["dimension"], -1).copy() for a in arrays]
    for place in np.ndindex(moved[0].shape[:-1]):
        vectors = algorithms.sort(code, [a[place] for a in moved], equation.params["num_keys"])
        for a, vector in zip(moved, vectors, strict=True):
            a[place] = vector
    return [np.moveaxis(a, -1, equation.params["dimension"]) for a in moved]


# Moving entries


def _moving(function: Callable[..., Any]) -> Rule:
    """From a function of the equation's parameters and its operands."""
    return lambda _, equation, *arrays: function(equation.params, *arrays)


def _same(_: Code, __: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    return list(arrays)


def _broadcast(params: dict[str, Any], a: np.ndarray) -> np.ndarray:
    added = [axis for axis in range(len(params["shape"])) if axis not in params["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(a, added), params["shape"])


def _slice(params: dict[str, Any], a: np.ndarray) -> np.ndarray:
    return a[tuple(map(slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * a.ndim))]


def _iota(code: Code, equation: Equation) -> np.ndarray:
    result = _result(equation)
    return code.constants(np.indices(result.shape)[equation.params["dimension"]], result.dtype)


def _scatter(code: Code, equation: Equation, *arrays: np.ndarray) -> np.ndarray:
    """Each kind brings the function that joins an entry with its update, but for `.set`."""
    function = equation.params["update_jaxpr"]

    def combine(old: Scalar, new: Scalar) -> Scalar:
        return evaluate(code, function, [np.array(old), np.array(new)], equation.params["update_consts"])[0].item()

    return indexing.scatter(code, equation.params, combine if function else _replace, *arrays)


def _replace(_: Scalar, new: Scalar) -> Scalar:
    return new


def _read_window(code: Code, equation: Equation, a: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return indexing.read(code, a, [start.item() for start in starts], equation.params["slice_sizes"])


def _write_window(code: Code, _: Equation, a: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return indexing.write(code, a.copy(), [start.item() for start in starts], update, _replace, clip=True)


# Calls, branches and loops


def _call(parameter: str) -> Rule:
    return lambda code, equation, *arrays: evaluate(code, equation.params[parameter], arrays)


def _expanded(code: Code, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    """Later versions of JAX keep such functions as `searchsorted` whole, until they are lowered."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return evaluate(code, jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars)), arrays)


def _linear_solve(code: Code, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    """The operands are the constants of four functions, of which the third solves, and then the right-hand side."""
    *_, start, end, last = np.cumsum(equation.params["const_lengths"])
    return evaluate(code, equation.params["jaxprs"].solve, arrays[start:end] + arrays[last:])


def _cond(code: Code, equation: Equation, which: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Every run takes all branches, and keeps the results of its own."""
    branches, index = equation.params["branches"], which.item().value
    if index is not None:
        return evaluate(code, branches[int(index)], arrays)
    results = zip(*(evaluate(code, branch, arrays) for branch in branches), strict=True)
    return [each(functools.partial(_choose, code), which, *cases) for cases in results]


def _platform(code: Code, equation: Equation) -> Scalar:
    index = next(i for i, names in enumerate(equation.params["platforms"]) if names is None or "cpu" in names)
    return code.constant(index, _result(equation).dtype)


def _scan(code: Code, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    """What is scanned, and what is stacked, has one more axis outside the body than within."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    if length > MOST_ROUNDS:
        raise NotGenerated(f"a step has a loop of over {MOST_ROUNDS} rounds")
    whole = sum(a.ndim == inner.ndim for a, inner in zip(arrays, body.in_avals, strict=True))
    carried = sum(a.aval.ndim == inner.ndim for a, inner in zip(equation.outvars, body.out_avals, strict=True))
    fixed, carry = arrays[: whole - carried], list(arrays[whole - carried : whole])
    stacks: list[np.ndarray] = [np.empty(result.aval.shape, object) for result in equation.outvars[carried:]]
    for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
        found = evaluate(code, body, [*fixed, *carry, *(a[i, ...] for a in arrays[whole:])])
        carry = found[:carried]
        for stack, row in zip(stacks, found[carried:], strict=True):
            stack[i, ...] = row
    return carry + stacks


def _while(code: Code, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = list(arrays[second:])
    for _ in range(MOST_ROUNDS + 1):
        # Under a vmap there is a truth value for each member.
        (goes_on,) = evaluate(code, params["cond_jaxpr"], [*arrays[:first], *carry])
        if any(truth.value is None for truth in goes_on.flat):
            raise NotGenerated("a step has a loop whose length depends on traced numbers")
        if not any(truth.value for truth in goes_on.flat):
            return carry
        pairs = zip(evaluate(code, params["body_jaxpr"], [*arrays[first:second], *carry]), carry, strict=True)
        carry = [each(code.where, goes_on.T, new.T, old.T).T for new, old in pairs]
    raise NotGenerated(f"a step has a loop of over {MOST_ROUNDS} rounds")


RULES: dict[str, Rule] = {
    "add": entrywise(ADD),
    "add_any": entrywise(ADD),
    "sub": entrywise(SUBTRACT),
    "mul": _promoting(MULTIPLY),
    "div": entrywise(DIVIDE),
    "rem": entrywise(Operation("remainder_of({}, {})", "remainder_of({}, {})")),
    "neg": entrywise(Operation("-{}", "Whole(-Unsigned({}))", fold=np.negative)),
    "abs": entrywise(ABSOLUTE),
    "sign": entrywise(Operation("sign_of({})", "sign_of({})")),
    "max": entrywise(LARGER),
    "min": entrywise(SMALLER),
    "clamp": _clamp,
    "floor": _function("rounded_down"),
    "ceil": entrywise(Operation("-rounded_down(-{})")),
    "round": _round,
    "square": lambda code, _, a: each(lambda entry: _integer_power(code, entry, 2), a),
    "integer_pow": lambda code, e, a: each(lambda entry: _integer_power(code, entry, e.params["y"]), a),
    "pow": _promoting(Operation("f_pow({}, {})")),
    "polynomial": lambda code, _, *arrays: each(functools.partial(_polynomial, code), *arrays),
    "one_minus_square": lambda code, _, a: each(functools.partial(_one_minus_square, code), a),
    "log2": entrywise(Operation(f"f_log({{}}) / {math.log(2)}")),
    "sqrt": _function("root"),
    "rsqrt": entrywise(Operation("1 / root({})")),
    "logistic": entrywise(Operation("1 / (1 + f_exp(-{}))")),
    "sin": _circular("{}.sine"),
    "cos": _circular("{}.cosine"),
    "tan": _circular("{0}.sine / {0}.cosine"),
    "atan2": _function("f_atan2", 2),
    **{name: _function(f"f_{name}") for name in ("cbrt", "exp", "exp2", "expm1", "log", "log1p", "erf", "erfc")},
    **{name: _function(f"f_{name}") for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh")},
    **{name: _function(f"f_{name}") for name in ("asinh", "acosh", "atanh")},
    "eq": entrywise(EQUAL),
    "ne": entrywise(comparison("!=", np.not_equal)),
    "lt": entrywise(LESS),
    "le": entrywise(comparison("<=", np.less_equal)),
    "gt": entrywise(GREATER),
    "ge": entrywise(comparison(">=", np.greater_equal)),
    "eq_to": _total_order("=="),
    "lt_to": _total_order("<"),
    "le_to": _total_order("<="),
    "is_finite": entrywise(Operation("is_finite({})", compares=True)),
    "and": entrywise(AND),
    "or": entrywise(OR),
    "xor": entrywise(Operation(None, "{} ^ {}", "{} ^ {}", np.bitwise_xor)),
    "not": entrywise(NOT),
    "shift_left": _shift("shifted_left", "i"),
    "shift_right_arithmetic": _shift("halved", "i"),
    "shift_right_logical": _shift("shifted_right", "u"),
    "select_n": lambda code, _, *arrays: each(functools.partial(_choose, code), *arrays),
    "convert_element_type": _converted,
    "bitcast_convert_type": _same_bits,
    "reduce_sum": _reduction(ADD),
    "reduce_prod": _reduction(MULTIPLY, empty=1),
    "reduce_max": _reduction(LARGER),
    "reduce_min": _reduction(SMALLER),
    "reduce_and": _reduction(AND, empty=1),
    "reduce_or": _reduction(OR),
    "argmax": _position(">"),
    "argmin": _position("<"),
    "cumsum": _running(ADD),
    "cumprod": _running(MULTIPLY),
    "cummax": _running(LARGER),
    "cummin": _running(SMALLER),
    "dot_general": _product,
    **{each.__name__: _on_matrices(each) for each in (algorithms.lu, algorithms.cholesky, algorithms.triangular_solve)},
    "custom_linear_solve": _linear_solve,
    "sort": _sort,
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), lambda code, e: code.constants(np.zeros(_result(e).shape), _result(e).dtype)),
    "broadcast_in_dim": _moving(_broadcast),
    "reshape": _moving(lambda params, a: a if params["dimensions"] is None else a.transpose(params["dimensions"])),
    "transpose": _moving(lambda params, a: a.transpose(params["permutation"])),
    "rev": _moving(lambda params, a: np.flip(a, params["dimensions"])),
    "slice": _moving(_slice),
    "concatenate": _moving(lambda params, *arrays: np.concatenate(arrays, params["dimension"])),
    "stack": _moving(lambda params, *arrays: np.stack(arrays, params["axis"])),
    "split": _moving(lambda params, a: np.split(a, np.cumsum(params["sizes"])[:-1], params["axis"])),
    "unstack": _moving(lambda params, a: list(np.moveaxis(a, params["axis"], 0))),
    "tile": _moving(lambda params, a: np.tile(a, params["reps"])),
    "pad": _moving(lambda params, a, filler: indexing.pad(a, filler, params["padding_config"])),
    "dynamic_slice": _read_window,
    "dynamic_update_slice": _write_window,
    "gather": lambda code, e, *arrays: indexing.gather(code, e.params, _result(e).dtype, *arrays),
    **{f"scatter{kind}": _scatter for kind in ("", "-add", "-sub", "-mul", "-max", "-min")},
    **dict.fromkeys(
        ("squeeze", "copy", "stage", "device_put", "stop_gradient", "optimization_barrier", "name", "pvary"), _same
    ),
    "jaxlqr_any_run": _same,  # what it decides leaves the other runs alone, so each may decide for itself
    **dict.fromkeys(("jit", "remat2", "checkpoint"), _call("jaxpr")),
    **dict.fromkeys(("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), _call("call_jaxpr")),
    "custom_vmap_call": _call("call"),
    "call_hi_primitive": _expanded,
    "cond": _cond,
    "platform_index": _platform,
    "scan": _scan,
    "while": _while,
}
