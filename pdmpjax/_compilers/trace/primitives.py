"""The class of each of JAX's primitives: how its result can change with its operands.

A step of the solver must not pass over anything that happens in a model. So each
primitive is listed here by hand, and one that is not listed is opaque: nothing is
assumed of it. A test fails when a new release of JAX brings one.
"""

import enum
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from pdmpjax._compilers.xla.elementary import rough_log
from pdmpjax._compilers.xla.private import Equation

from .plain import is_complex, is_float
from .walk import CALLS, Marks


class Kind(enum.Enum):
    """How the result of a primitive depends on a probe, a value that goes into it."""

    STEP = enum.auto()  # the result may jump where the value passes zero
    STAIRS = enum.auto()  # the result may jump where the value passes a whole number
    KINK = enum.auto()  # the result's slope may jump where the value passes zero
    EXPONENT = enum.auto()  # the result changes e-fold, or saturates, with each unit
    ANGLE = enum.auto()  # the result is periodic in the value
    DIVISOR = enum.auto()  # the result has a pole where the value is zero
    BRANCH = enum.auto()  # the result has a branch point at zero, as a root or a log
    OPAQUE = enum.auto()  # code that is not in the program computes the result
    UNKNOWN = enum.auto()  # nothing is known of the primitive


Found: TypeAlias = list[tuple[Kind, Any]]
# Takes the equation, its operands, its results and the marks of its operands.
Rule: TypeAlias = Callable[[Any, list, list, Marks], Found]

# A higher power turns a gentle peak into a narrow one, and so gets an EXPONENT probe.
_HIGHEST_GENTLE_POWER = 4


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These move, pick, add or annotate numbers.
LINEAR = _names(
    """
    add add_any addupdate announce_jaxpr broadcast_in_dim broadcast_to complex
    concatenate conj copy create_linear cumsum dce_sink device_put dynamic_slice
    dynamic_update_slice fft free_ref freeze gather get imag inspect_sharding
    layout_constraint maybe_set name neg new_ref nonbatchable
    nondifferentiable_backward nontraceable optimization_barrier pad pdmpjax_alone
    pdmpjax_in_turn pdmpjax_probe pdmpjax_task pin pvary real reduce_sum
    reduce_window_sum relayout
    reshape reshard rev scatter scatter-add scatter-sub select_if_vmap select_n
    sharding_constraint slice split squeeze stack stage stop_gradient sub swap tie tile
    transpose unpin unstack with_memory_space_constraint xla_metadata_value zeros_like
    """
)
# These need no probe. A polynomial cannot hide a bump between a solver's stages, a test
# for equality holds for no length of time, and rounding to the next float is too small
# a step to matter.
SMOOTH = LINEAR | _names(
    """
    cholesky_update conv_general_dilated cumprod dot_general eq eq_to fma fmuladd
    householder_product is_finite mul ne nextafter one_minus_square ormqr polynomial
    ragged_dot_general reduce_precision reduce_prod scatter-mul square
    symmetric_product
    """
)
# These take no float, so they change only where a switch before them does.
DISCRETE = _names(
    """
    after_all and axis_index clz create_token dim_as_value dimension_size empty empty2
    empty_ref from_edtype iota iota_2x32_shape lu_pivots_to_permutation mulhi not or
    philox2x32 philox4x32 platform_index population_count random_bits random_clone
    random_fold_in random_seed random_split random_unwrap random_wrap raw_bits
    reduce_and reduce_or reduce_xor rng_bit_generator shape_assertion shift_left
    shift_right_arithmetic shift_right_logical threefry2x32 threefry4x32 to_edtype
    pdmpjax_sum unvmap_all unvmap_any unvmap_max xor
    """
)
# No rule reads these. They are listed so that the test knows that they were considered.
OPAQUE = _names(
    """
    accum_grad_in_ref all_gather all_gather_done all_gather_invariant all_gather_reduced
    all_gather_reduced_start all_gather_start all_to_all all_to_all_done
    all_to_all_start approx_top_k bitcast_convert_type box_get box_set call
    call_exported call_hi_primitive_linearized check core_map cudnn_fusion
    custom_jvp_call_jaxpr custom_lin custom_partitioning debug_callback debug_print
    dot_general_ext dot_product_attention_bwd dot_product_attention_bwd_wrapper
    dot_product_attention_fp8_bwd dot_product_attention_fp8_bwd_wrapper
    dot_product_attention_fp8_fwd dot_product_attention_fp8_fwd_wrapper
    dot_product_attention_fwd dot_product_attention_fwd_wrapper
    dynamic_update_slice_async_done dynamic_update_slice_async_start
    ffi_call geqp3 geqrf hessenberg io_callback linear_call log_extend log_read new_box
    new_log noinline pbroadcast pbroadcast_done pbroadcast_dynamic pbroadcast_start
    pdmpjax_linear_map pdmpjax_native pmax pmax_scatter pmin pmin_scatter ppermute
    ppermute_done ppermute_start precv preduced psend psum psum_done psum_invariant
    psum_invariant_start psum_start pure_callback pxor ragged_all_to_all
    random_gamma random_gamma_grad random_poisson reduce reduce_scatter
    reduce_scatter_done reduce_scatter_start reduce_window reduce_window_max
    reduce_window_min reduced_vary_cast reduced_vary_cast_p remat_opt rng_uniform
    run_state scaled_dot scaled_matmul scaled_matmul_wrapper schur
    select_and_gather_add select_and_scatter select_and_scatter_add shard_map
    tridiagonal unreachable unreduced_pmax unreduced_pmin unreduced_psum
    unreduced_psum_start unreduced_reduce_scatter unreduced_reduce_scatter_start
    vary_unreduced_cast vary_unreduced_cast_p vprim xla_metadata_call
    """
)


def _of(*probes: tuple[Kind, Callable]) -> Rule:
    """The rule that gives, for each (kind, fn), the probe `fn(*operands)`."""
    return lambda _, operands, *__: [(kind, fn(*operands)) for kind, fn in probes]


def _itself(x: Array) -> Array:
    return x


def _for_each(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


# Switches


def _conversion(eqn: Any, operands: list[Array], *_: object) -> Found:
    whole = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.integer)
    return [(Kind.STAIRS, jnp.real(operands[0]))] if whole else []


def _extreme(kind: Kind, sign: int) -> Rule:
    def rule(eqn: Any, operands: list[Array], *_: object) -> Found:
        """Each entry minus the best of the others, which is zero as the lead changes.

        The leader minus itself would stay at zero, and give no warning of a change.
        """
        x, over = sign * operands[0], {"axis": eqn.params["axes"], "keepdims": True}
        if not is_float(eqn.invars[0]) or x.size == eqn.outvars[0].aval.size:
            return []
        best = jnp.max(x, **over)
        is_alone = (x == best) & (jnp.sum(x == best, **over) == 1)
        second = jnp.max(jnp.where(is_alone, -jnp.inf, x), **over)
        return [(kind, x - jnp.where(is_alone, second, best))]

    return rule


def _running(kind: Kind) -> Rule:
    def rule(eqn: Equation, operands: list, results: list, _: Marks) -> Found:
        """Each entry minus the running result of the entries before it."""
        x, total = (
            jnp.moveaxis(y, eqn.params["axis"], 0)[
                :: -1 if eqn.params["reverse"] else 1
            ]
            for y in (operands[0], results[0])
        )
        return [(kind, x[1:] - total[:-1])]

    return rule


def _scattered_extreme(eqn: Equation, operands: list, results: list, _: Marks) -> Found:
    """Each new entry minus the best of the others at its place."""
    if not is_float(eqn.invars[0]):
        return []
    old, places, new = map(jnp.asarray, operands)
    how = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
    sign = 1 if eqn.primitive.name == "scatter-max" else -1

    def at_places(whole: Array) -> Array:
        def add(new: Array) -> Array:
            return lax.scatter_add(jnp.zeros_like(old), places, new, **how)

        return jax.vjp(add, new)[1](whole)[0]

    best = at_places(results[0])
    losers = jnp.where(new == best, -jnp.inf, sign * new)
    second = sign * at_places(lax.scatter_max(sign * old, places, losers, **how))
    return [(Kind.KINK, new - jnp.where(new == best, second, best))]


def _sorting(eqn: Equation, operands: list, results: list, _: Marks) -> Found:
    """The gaps between neighbours in sorted order. For `top_k` too, all entries count,
    and not only the k that it gives."""
    if not is_float(eqn.invars[0]):
        return []
    axis = eqn.params.get("dimension", eqn.params.get("axis", -1))
    ordered = (
        results[0] if eqn.primitive.name == "sort" else jnp.sort(operands[0], axis)
    )
    return [
        (Kind.STEP if len(results) > 1 else Kind.KINK, jnp.diff(ordered, axis=axis))
    ]


SWITCH_RULES: dict[str, Rule] = {
    **_for_each("lt le gt ge lt_to le_to", _of((Kind.STEP, jnp.subtract))),
    **_for_each("max min", _of((Kind.KINK, jnp.subtract))),
    **_for_each("floor ceil", _of((Kind.STAIRS, _itself))),
    **_for_each("sort top_k", _sorting),
    **_for_each("cummax cummin", _running(Kind.KINK)),
    **_for_each("scatter-max scatter-min", _scattered_extreme),
    "abs": _of((Kind.KINK, _itself)),
    "argmax": _extreme(Kind.STEP, 1),
    "argmin": _extreme(Kind.STEP, -1),
    "clamp": _of(
        (Kind.KINK, lambda low, x, _: x - low), (Kind.KINK, lambda _, x, high: x - high)
    ),
    "convert_element_type": _conversion,
    "reduce_max": _extreme(Kind.KINK, 1),
    "reduce_min": _extreme(Kind.KINK, -1),
    "rem": _of((Kind.STAIRS, jnp.divide)),
    "round": _of((Kind.STAIRS, lambda x: x + 0.5)),
    "sign": _of((Kind.STEP, _itself)),
}


# Curves


def _division(
    _: object, operands: list[ArrayLike], __: list[Array], marks: Marks
) -> Found:
    return [(Kind.DIVISOR, operands[1])] if marks[1] else []


def _power(eqn: Any, operands: list, _: list, marks: Marks) -> Found:
    base, exponent = operands if len(operands) == 2 else (*operands, eqn.params["y"])
    is_known = isinstance(exponent, int) or hasattr(eqn.invars[1], "val")
    is_known = is_known and jnp.ndim(exponent) == 0
    found: Found = []
    if not is_known or abs(exponent) > _HIGHEST_GENTLE_POWER:
        found.append((Kind.EXPONENT, exponent * rough_log(jnp.abs(base))))
    if not marks[0]:
        return found
    if not is_known:
        is_negative = exponent < 0
        found.append((Kind.DIVISOR, jnp.where(is_negative, base, 1)))
        found.append((Kind.BRANCH, jnp.where(is_negative, 1, base)))
    else:
        found += [(Kind.DIVISOR, base)] * bool(exponent < 0)
        found += [(Kind.BRANCH, base)] * bool(exponent % 1)
    return found


def _gamma_poles(kind: Kind) -> Rule:
    """The rule for poles where the last operand is 0, -1, -2 and so on."""

    def angle(*operands: Array) -> Array:
        return jnp.pi * jnp.minimum(operands[-1], 0.5)

    def distance(*operands: Array) -> Array:
        return jnp.where(
            operands[-1] < 0.5, jnp.sin(angle(*operands)), 2 * operands[-1]
        )

    return _of((Kind.ANGLE, angle), (kind, distance))


def _beta_score(a: Array, b: Array, x: Array) -> Array:
    """The distance of `x` from the mean of Beta(a, b), in standard deviations. The
    incomplete beta function rises as a sigmoid of this distance."""
    return (x * (a + b) - a) * jnp.sqrt((a + b + 1) / (a * b))


def _from_results(kind: Kind, fn: Callable) -> Rule:
    return lambda _, __, results, ___: [(kind, fn(*results))]


def _diagonal(matrix: Array) -> Array:
    return jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1))


def _pivots(eqn: Equation, operands: list, _: list, marks: Marks) -> Found:
    if not marks[0] or eqn.params["unit_diagonal"]:
        return []
    return [(Kind.DIVISOR, jnp.diagonal(operands[0], axis1=-2, axis2=-1))]


def _spectrum(which: int) -> Rule:
    """The rule that probes the gaps between the eigenvalues or singular values in
    result `which`. Two values that nearly meet trade their vectors abruptly."""

    def rule(_: object, __: list, results: list, ___: Marks) -> Found:
        values = results[which]
        return [(Kind.BRANCH, jnp.abs(jnp.diff(values, append=0 * values[..., :1])))]

    return rule


def _unit_ends(x: Array) -> Array:
    return (1 - x) * (1 + x)


_ANGLE, _HALF_TURNS = (Kind.ANGLE, _itself), (Kind.ANGLE, lambda x: jnp.pi * x)
CURVE_RULES: dict[str, Rule] = {
    **_for_each(
        "exp exp2 exp2m1 expm1 tanh logistic erf erfc sinh cosh atan atanpi asinh",
        _of((Kind.EXPONENT, _itself)),
    ),
    **_for_each("sin cos", _of(_ANGLE)),
    **_for_each("sinpi cospi", _of(_HALF_TURNS)),
    **_for_each("sqrt log log2", _of((Kind.BRANCH, _itself))),
    **_for_each("log1p log2p1", _of((Kind.BRANCH, lambda x: 1 + x))),
    **_for_each(
        "asin acos asinpi acospi atanh erf_inv", _of((Kind.BRANCH, _unit_ends))
    ),
    **_for_each("pow integer_pow", _power),
    **_for_each(
        "atan2 atan2pi", _of((Kind.STEP, lambda y, _: y), (Kind.BRANCH, jnp.hypot))
    ),
    **_for_each(
        "bessel_i0e bessel_i1e", _of((Kind.KINK, _itself), (Kind.EXPONENT, _itself))
    ),
    **_for_each("digamma polygamma", _gamma_poles(Kind.DIVISOR)),
    # The incomplete gamma function of (a, x) rises like a sigmoid around x = a.
    **_for_each(
        "igamma igammac igamma_grad_a",
        _of(
            (Kind.EXPONENT, lambda a, x: (x - a) / jnp.sqrt(a)),
            (Kind.BRANCH, lambda _, x: x),
        ),
    ),
    "acosh": _of((Kind.BRANCH, lambda x: x - 1)),
    # Only the cube root goes on past its branch point, where error estimates fail.
    "cbrt": _of((Kind.KINK, _itself), (Kind.BRANCH, _itself)),
    "cholesky": _from_results(Kind.BRANCH, _diagonal),
    "cumlogsumexp": _running(Kind.EXPONENT),
    "div": _division,
    "eig": _spectrum(0),
    "eigh": _spectrum(1),
    "lgamma": _gamma_poles(Kind.BRANCH),
    "lu": _from_results(Kind.BRANCH, lambda factors, *_: _diagonal(factors)),
    "qr": _from_results(Kind.BRANCH, lambda _, r, *__: _diagonal(r)),
    "regularized_incomplete_beta": _of(
        (Kind.EXPONENT, _beta_score), (Kind.BRANCH, lambda _, __, x: x * (1 - x))
    ),
    "rsqrt": _of((Kind.DIVISOR, _itself), (Kind.BRANCH, _itself)),
    "svd": _spectrum(0),
    "tan": _of(_ANGLE, (Kind.DIVISOR, jnp.cos)),
    "tanpi": _of(_HALF_TURNS, (Kind.DIVISOR, lambda x: jnp.cos(jnp.pi * x))),
    "triangular_solve": _pivots,
    # A solution grows as its matrix nears a singular one.
    "tridiagonal_solve": _from_results(
        Kind.BRANCH, lambda x: lax.rsqrt(jnp.square(x).sum())
    ),
    "zeta": _of(
        (Kind.DIVISOR, lambda s, _: s - 1),
        (Kind.DIVISOR, lambda _, q: q),
        (Kind.EXPONENT, lambda s, q: s * rough_log(jnp.abs(q))),
    ),
}

_SIZE, _CUT = (Kind.BRANCH, jnp.abs), (Kind.STEP, jnp.imag)
_GROWS_AND_TURNS = _of((Kind.EXPONENT, jnp.real), (Kind.ANGLE, jnp.imag))
# For complex operands. Any other primitive that is not smooth is then unknown.
_COMPLEX_RULES: dict[str, Rule] = {
    **_for_each("exp expm1 sinh cosh", _GROWS_AND_TURNS),
    **_for_each("sin cos", _of((Kind.ANGLE, jnp.real), (Kind.EXPONENT, jnp.imag))),
    **_for_each("log sqrt rsqrt", _of(_SIZE, _CUT)),
    **_for_each("abs sign integer_pow", _of(_SIZE)),
    **{name: CURVE_RULES[name] for name in ("eig", "eigh", "lu", "svd")},
    "convert_element_type": _conversion,
    "div": _of((Kind.BRANCH, lambda _, y: jnp.abs(y))),
    "triangular_solve": _of((Kind.BRANCH, lambda a, _: _diagonal(a))),
}

CLASSES: dict[str, frozenset[str]] = {
    "smooth": SMOOTH | DISCRETE,
    "switch": frozenset(SWITCH_RULES),
    "curve": frozenset(CURVE_RULES),
    "call": CALLS,
    "opaque": OPAQUE,
}
_RULES = SWITCH_RULES | CURVE_RULES


def is_sign_bit(eqn: Equation) -> bool:
    """Whether it calls `jnp.signbit`, the one reading of bits that has a rule."""
    if (eqn.primitive.name, eqn.params.get("name")) != ("jit", "signbit"):
        return False
    inner = [each.primitive.name for each in eqn.params["jaxpr"].eqns]
    return inner[:2] == ["bitcast_convert_type", "shift_right_arithmetic"]


def probes_of(
    eqn: Equation, operands: list[ArrayLike], results: list[Array], marks: Marks
) -> Found:
    """The (kind, value) of each probe of an equation that has a marked float
    operand."""
    name = "sign" if is_sign_bit(eqn) else eqn.primitive.name
    if name in SMOOTH:
        return []
    rules = _COMPLEX_RULES if any(map(is_complex, eqn.invars)) else _RULES
    if name in rules:
        return rules[name](eqn, operands, results, marks)
    inputs = zip(eqn.invars, operands, marks, strict=True)
    return [
        (Kind.UNKNOWN, jnp.real(x) + jnp.imag(x))
        for var, x, mark in inputs
        if mark and (is_float(var) or is_complex(var))
    ]
