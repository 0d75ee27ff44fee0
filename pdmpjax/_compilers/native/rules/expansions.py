"""Primitives that have no rule, but are written in JAX with those that do.

Each function takes the primitive's operands and params.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from pdmpjax._compilers.xla.lowerings import LOWERINGS, in_lower_terms, own_lowering
from pdmpjax._compilers.xla.private import Equation, open_program, run_jaxpr

# The Bernoulli numbers B_2, B_4, ..., B_20.
_BERNOULLI = "1/6 -1/30 1/42 -1/30 5/66 -691/2730 7/6 -3617/510 43867/798 -174611/330"
# The asymptotic series below are accurate only for a large argument. So the argument is
# raised by this much, and the terms that this skips are summed one by one.
_SHIFT = 10


def _bernoulli() -> list[float]:
    return [float(Fraction(number)) for number in _BERNOULLI.split()]


def _digamma(x: Array) -> Array:
    """By its asymptotic series, reflected below one half (DLMF 5.11.2, 5.5.4)."""
    z = jnp.where(x < 0.5, 1 - x, x)
    far, series = z + _SHIFT, 0
    for k, number in reversed(list(enumerate(_bernoulli(), 1))):
        series = (series + number / (2 * k)) / (far * far)
    value = jnp.log(far) - 0.5 / far - series - sum(1 / (z + k) for k in range(_SHIFT))
    reflected = value - math.pi / jnp.tan(math.pi * (x - jnp.round(x)))
    is_pole = (x <= 0) & (x == jnp.floor(x))
    with jax.ensure_compile_time_eval():  # NaN or -inf, by the release of XLA
        at_zero = float(lax.digamma(np.float32(0)))
    pole = jnp.where(x == 0, jnp.where(jnp.signbit(x), -at_zero, at_zero), jnp.nan)
    return jnp.where(is_pole, pole, jnp.where(x < 0.5, reflected, value))


def _zeta(s: Array, q: Array) -> Array:
    """Hurwitz's function, by the formula of Euler and Maclaurin (DLMF 25.11.43)."""
    total = lax.fori_loop(
        0, _SHIFT, lambda k, x: x + (q + k) ** -s, jnp.zeros_like(s + q)
    )
    far = q + _SHIFT
    tail, factor = far / (s - 1) + 0.5, s / far
    for k, number in enumerate(_bernoulli(), 1):
        tail += factor * (number / math.factorial(2 * k))
        factor *= (s + 2 * k - 1) * (s + 2 * k) / (far * far)
    last = far**-s
    total += jnp.where(last == 0, 0, last * tail)
    at_pole = jnp.where(s % 2 == 0, jnp.inf, jnp.nan)
    total = jnp.where((q <= 0) & (q == jnp.floor(q)), at_pole, total)
    total = jnp.where((s < 1) | ((q <= 0) & (s != jnp.floor(s))), jnp.nan, total)
    return jnp.where(s == 1, jnp.inf, total)


def _polygamma(n: Array, x: Array) -> Array:
    value = (2 * (n % 2) - 1) * jnp.exp(lax.lgamma(n + 1)) * _zeta(n + 1, x)
    value = jnp.where(n == 0, _digamma(x), value)
    return jnp.where((n != jnp.floor(n)) | (n < 0), jnp.nan, value)


def _bessel_i1e(x: Array) -> Array:
    """By its power series, or far out its asymptotic one (DLMF 10.25.2, 10.40.1)."""
    size = jnp.abs(x)
    is_near = size < 20

    def add_term(i: Array, total: Array) -> Array:
        k = (40 - i).astype(x.dtype)
        far = ((2 * k - 1) ** 2 - 4) / (8 * k * size)
        return 1 + total * jnp.where(is_near, x * x / (4 * k * (k + 1)), far)

    total = lax.fori_loop(jnp.int32(0), 40, add_term, jnp.ones_like(x))
    far = jnp.sign(x) * lax.rsqrt(size) / math.sqrt(2 * math.pi)
    return total * jnp.where(is_near, x / 2 * jnp.exp(-size), far)


def _top_k(x: Array, *, k: int, axis: int = -1, **_: object) -> tuple[Array, Array]:
    axis %= x.ndim
    key = x
    if jnp.issubdtype(x.dtype, jnp.floating):  # in the order of its bits, as in XLA
        bits = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
        key = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    places = lax.broadcasted_iota(np.int32, x.shape, axis)
    values, places = lax.sort((~key, x, places), axis)[1:]
    return lax.slice_in_dim(values, 0, k, axis=axis), lax.slice_in_dim(
        places, 0, k, axis=axis
    )


def _cumlogsumexp(x: Array, *, axis: int, reverse: bool) -> Array:
    def step(total: Array, new: Array) -> tuple[Array, Array]:
        total = jnp.logaddexp(total, new)
        return total, total

    rows = jnp.moveaxis(x, axis, 0)
    first = jnp.full(rows.shape[1:], -jnp.inf, x.dtype)
    return jnp.moveaxis(lax.scan(step, first, rows, reverse=reverse)[1], 0, axis)


def _cholesky(a: Array) -> Array:
    def column(j: Array, lower: Array) -> Array:
        rest = a[:, j] - lower @ lower[j]
        return lower.at[:, j].set(
            jnp.where(np.arange(len(a)) >= j, rest / jnp.sqrt(rest[j]), 0)
        )

    lower = lax.fori_loop(0, len(a), column, jnp.zeros_like(a))
    return jnp.where((jnp.diag(lower) > 0).all(), lower, jnp.nan)


def _triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> Array:
    is_transposed = transpose_a == left_side

    def solve(a: Array, b: Array) -> Array:
        a, b, n = a.T if is_transposed else a, b if left_side else b.T, len(a)
        is_lower = lower != is_transposed

        def substitute(step: Array, x: Array) -> Array:
            i = step if is_lower else n - 1 - step
            row = x[i] if unit_diagonal else x[i] / a[i, i]
            is_later = np.arange(n) > i if is_lower else np.arange(n) < i
            return jnp.where(
                is_later[:, None], x - a[:, i, None] * row, x.at[i].set(row)
            )

        x = lax.fori_loop(0, n, substitute, b)
        return x if left_side else x.T

    return jnp.vectorize(solve, signature="(n,n),(a,b)->(a,b)")(a, b)


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    def swapped(pivots: Array) -> Array:
        def swap(i: Array, order: Array) -> Array:
            return order.at[i].set(order[pivots[i]]).at[pivots[i]].set(order[i])

        first = jnp.arange(permutation_size, dtype=pivots.dtype)
        return lax.fori_loop(0, len(pivots), swap, first)

    return jnp.vectorize(swapped, signature="(k)->(n)")(pivots)


def _batched_while(
    *operands: Array,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> list:
    """What `vmap` makes of a loop: its condition has an entry for each member."""
    n_fixed = cond_nconsts + body_nconsts

    def goes_on(state: list) -> Array:
        return run_jaxpr(*open_program(cond_jaxpr), [*operands[:cond_nconsts], *state])[
            0
        ]

    def step(state: list) -> list:
        inputs, flags = [*operands[cond_nconsts:n_fixed], *state], goes_on(state)
        pairs = zip(run_jaxpr(*open_program(body_jaxpr), inputs), state, strict=True)
        return [
            lax.select(
                lax.broadcast_in_dim(flags, old.shape, range(flags.ndim)), new, old
            )
            for new, old in pairs
        ]

    return lax.while_loop(
        lambda state: goes_on(state).any(), step, list(operands[n_fixed:])
    )


def _in_half_turns(fn: Callable) -> Callable:
    return lambda *operands, **_: fn(*operands) / math.pi


def _sinpi(x: Array, **_: object) -> Array:
    whole = jnp.round(x)
    return jnp.sin(math.pi * (x - whole)) * (1 - 2 * (whole % 2))


def _cospi(x: Array, **_: object) -> Array:
    whole = jnp.round(x)
    return _sinpi(0.5 - jnp.abs(x - whole)) * (1 - 2 * (whole % 2))


_EXPANSIONS: dict[str, Callable] = {
    **LOWERINGS,
    "acospi": _in_half_turns(lax.acos),
    "asinpi": _in_half_turns(lax.asin),
    "atan2pi": _in_half_turns(lax.atan2),
    "atanpi": _in_half_turns(lax.atan),
    "cospi": _cospi,
    "exp2m1": lambda x, **_: jnp.where(
        jnp.abs(x) < 1, jnp.expm1(math.log(2) * x), 2**x - 1
    ),
    "log2p1": lambda x, **_: jnp.log1p(x) / math.log(2),
    "sinpi": _sinpi,
    "tanpi": lambda x, **_: _sinpi(x) / _cospi(x),
    "while": _batched_while,
    "bessel_i1e": _bessel_i1e,
    "cholesky": functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")(_cholesky),
    "cumlogsumexp": _cumlogsumexp,
    "digamma": _digamma,
    "lu_pivots_to_permutation": _permutation,
    "polygamma": _polygamma,
    "top_k": _top_k,
    "triangular_solve": _triangular_solve,
    "zeta": _zeta,
}
# For these, JAX's own lowering is the one that XLA's CPU back end gets.
_AS_JAX_LOWERS = frozenset(
    """
    bessel_i0e custom_linear_solve igamma igamma_grad_a igammac linear_call linear_solve
    maybe_set one_minus_square polynomial random_gamma random_gamma_grad
    regularized_incomplete_beta
    """.split()  # noqa: SIM905
)


def expansion_of(eqn: Equation) -> Callable | None:
    name = eqn.primitive.name
    if name in _AS_JAX_LOWERS and name not in _EXPANSIONS:
        return own_lowering(eqn.primitive)
    return _EXPANSIONS.get(name) or in_lower_terms(eqn)
