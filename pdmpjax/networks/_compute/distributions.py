"""The random draws of a formula, with the parameters that SBML's `distrib` gives them.

Two more arguments truncate a draw to an interval, both ends included. Such a draw is
made by inversion: x = F^-1(F(a) + u (F(b) - F(a))) for a uniform u. Every probability
is carried together with its complement, so that the upper tail keeps its digits too.
Parameters that describe no distribution give NaN, which fails the path.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

# P(X <= x) and P(X > x).
Tails = tuple[Array, Array]

# JAX's samplers of counts subtract logarithms that grow with the variance, and lose
# their digits in float32. From this variance on, the expansion in `_large_count` is
# better: its error in any probability is of the order of 1 / variance.
_LARGE_VARIANCE = 1e4
# The incomplete gamma and beta functions have a relative error of about eps times their
# parameter. A truncated draw fails if that error would exceed _WORST_ROUNDING.
_WORST_ROUNDING = 1e-3


class Family(NamedTuple):
    """`sample` takes a key and the parameters, and `truncated` the two ends as well."""

    n_parameters: int
    is_valid: Callable[..., Array]
    sample: Callable[..., Array]
    truncated: Callable[..., Array] | None = None


def draw(name: str, key: PRNGKeyArray, arguments: Sequence[Array]) -> Array:
    family = FAMILIES[name]
    own, ends = arguments[: family.n_parameters], arguments[family.n_parameters :]
    is_valid = family.is_valid(*own) & jnp.isfinite(jnp.array(own)).all()
    # A sampler may never finish on parameters that are not valid.
    own = [jnp.where(is_valid, x, 1) for x in own]
    if ends and family.truncated:
        value = family.truncated(key, *own, *ends)
        is_valid &= ends[0] <= ends[1]
    else:
        value = family.sample(key, *own)
    return jnp.where(is_valid, value.astype(own[0].dtype), jnp.nan)


def _uniform(key: PRNGKeyArray, like: Array) -> Array:
    """A uniform draw that is neither 0 nor 1."""
    return jax.random.uniform(key, (), like.dtype) + jnp.finfo(like.dtype).eps / 2


def _between(key: PRNGKeyArray, tails: Callable, low: Array, high: Array) -> Tails:
    """The tails of a draw that is known to lie in (low, high]."""

    def at(end: Array) -> Tails:
        # An infinite end would make the slope NaN.
        below, above = tails(jnp.where(jnp.isinf(end), 1, end))
        is_top = (end > 0).astype(end.dtype)
        return (
            jnp.where(jnp.isinf(end), is_top, below),
            jnp.where(jnp.isinf(end), 1 - is_top, above),
        )

    u, first, last = _uniform(key, low), at(low), at(high)
    below, above = ((1 - u) * a + u * b for a, b in zip(first, last, strict=True))
    has_mass = jnp.minimum(below, above) > 0
    return jnp.where(has_mass, below, jnp.nan), jnp.where(has_mass, above, jnp.nan)


def _by_inversion(
    n_parameters: int, is_valid: Callable, tails: Callable, quantile: Callable
) -> Family:
    """A family drawn by inversion, from `tails(x, *parameters)` and `quantile(below,
    above, *parameters)`."""

    def sample(key: PRNGKeyArray, *own: Array) -> Array:
        u = _uniform(key, own[0])
        return quantile(u, 1 - u, *own)

    def truncated(key: PRNGKeyArray, *arguments: Array) -> Array:
        *own, low, high = arguments
        x = quantile(*_between(key, lambda x: tails(x, *own), low, high), *own)
        return jnp.where(low == high, low, jnp.clip(x, low, high))

    return Family(n_parameters, is_valid, sample, truncated)


def _symmetric(
    cdf: Callable,
    quantile: Callable,
    forth: Callable = lambda x: x,
    back: Callable = lambda x: x,
) -> Family:
    """The family `back(location + scale * z)` for a symmetric z, where `forth` inverts
    `back`. `quantile` is called only on probabilities up to 1/2."""

    def tails(x: Array, location: Array, scale: Array) -> Tails:
        z = (forth(x) - location) / jnp.maximum(scale, jnp.finfo(x.dtype).tiny)
        return cdf(z), cdf(-z)

    def inverse(below: Array, above: Array, location: Array, scale: Array) -> Array:
        z = quantile(jnp.minimum(below, above))
        return back(location + scale * jnp.where(below < above, z, -z))

    return _by_inversion(2, lambda _, scale: scale >= 0, tails, inverse)


def _by_hazard(hazard: Callable, inverse: Callable) -> Family:
    """A positive variable with P(X > x) = exp(-hazard(x, parameter))."""

    def tails(x: Array, parameter: Array) -> Tails:
        total = hazard(jnp.maximum(x, 0), parameter)
        return -jnp.expm1(-total), jnp.exp(-total)

    def quantile(below: Array, above: Array, parameter: Array) -> Array:
        near, far = -jnp.log1p(-jnp.minimum(below, 0.5)), -jnp.log(above)
        return inverse(jnp.where(below < 0.5, near, far), parameter)

    return _by_inversion(1, lambda parameter: parameter > 0, tails, quantile)


def _log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


def _laplace_cdf(z: Array) -> Array:
    beyond = jnp.exp(-jnp.abs(z)) / 2
    return jnp.where(z < 0, beyond, 1 - beyond)


def _excess(tails: Tails, target: Tails) -> Array:
    """F(x) less its target, from whichever tail is the smaller."""
    return jnp.where(target[0] < target[1], tails[0] - target[0], target[1] - tails[1])


def _bisect(excess: Callable, low: Array, high: Array, n_steps: int) -> Array:
    """Where an increasing function reaches zero, from above."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_past = excess(middle) >= 0
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    return lax.fori_loop(0, n_steps, halve, (low, high))[1]


def _far_above(low: Array, mean: Array) -> Array:
    """An upper end for bisection, which no draw reaches if variance <= mean."""
    return lax.stop_gradient(jnp.maximum(low, mean) + 50 + 12 * jnp.sqrt(mean))


def _if_sound(value: Array, target: Tails, size: Array) -> Array:
    is_sound = size * jnp.finfo(size.dtype).eps < _WORST_ROUNDING
    return jnp.where(is_sound & ~jnp.isnan(target[0]), value, jnp.nan)


def _gamma(key: PRNGKeyArray, shape: Array, scale: Array) -> Array:
    return scale * jax.random.gamma(key, shape, dtype=shape.dtype)


def _truncated_gamma(
    key: PRNGKeyArray, shape: Array, scale: Array, low: Array, high: Array
) -> Array:
    def tails(x: Array, shape: Array, scale: Array) -> Tails:
        z = jnp.maximum(x / scale, jnp.finfo(x.dtype).tiny)
        return special.gammainc(shape, z), special.gammaincc(shape, z)

    target = _between(key, lambda x: tails(x, shape, scale), low, high)
    held, *own = lax.stop_gradient((target, shape, scale))
    top = jnp.minimum(high, scale * _far_above(low / scale, shape))
    log_x = _bisect(
        lambda log_x: _excess(tails(jnp.exp(log_x), *own), held),
        *lax.stop_gradient((_log(low), _log(top))),
        jnp.finfo(shape.dtype).nmant + 10,
    )
    # A step of Newton's method gives the root its slope in the parameters.
    x = jnp.exp(log_x)
    density = jax.scipy.stats.gamma.pdf(x, own[0], scale=own[1])
    step = _excess(tails(x, shape, scale), target) / density
    x = jnp.clip(x - (step - lax.stop_gradient(step)), low, high)
    return _if_sound(x, target, shape)


def _large_count(key: PRNGKeyArray, mean: Array, variance: Array, skew: Array) -> Array:
    """The Cornish-Fisher expansion. `skew` is the third cumulant over the second."""
    z = special.ndtri(_uniform(key, mean))
    return jnp.round(mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6)


def _poisson(key: PRNGKeyArray, rate: Array) -> Array:
    small = jax.random.poisson(key, jnp.minimum(rate, _LARGE_VARIANCE))
    large = _large_count(key, rate, rate, jnp.ones_like(rate))
    return jnp.where(rate < _LARGE_VARIANCE, small, large)


def _binomial(key: PRNGKeyArray, n: Array, p: Array) -> Array:
    variance = n * p * (1 - p)
    small = jax.random.binomial(key, n, p, dtype=p.dtype)
    large = _large_count(key, n * p, variance, 1 - 2 * p)
    return jnp.where(variance < _LARGE_VARIANCE, small, large)


def _truncated_count(
    key: PRNGKeyArray, tails: Callable, mean: Array, low: Array, high: Array
) -> tuple[Array, Tails]:
    """A count in [low, high] by bisection, and the tails that were drawn for it.
    `tails` is called only on whole numbers from 0 on."""

    def at(x: Array) -> Tails:
        below, above = tails(jnp.maximum(jnp.floor(x), 0))
        return jnp.where(x < 0, 0, below), jnp.where(x < 0, 1, above)

    first, last = jnp.maximum(jnp.ceil(low), 0), jnp.floor(high)
    target = _between(key, at, first - 1, last)
    top = jnp.minimum(last, jnp.ceil(_far_above(first, mean)))
    n_steps = jnp.finfo(mean.dtype).nmant // 2 + 8
    x = _bisect(lambda x: _excess(at(x), target), first, top, n_steps)
    return jnp.where(first <= last, jnp.floor(x), jnp.nan), target


def _truncated_poisson(
    key: PRNGKeyArray, rate: Array, low: Array, high: Array
) -> Array:
    def tails(k: Array) -> Tails:
        return special.gammaincc(k + 1, rate), special.gammainc(k + 1, rate)

    return _if_sound(*_truncated_count(key, tails, rate, low, high), rate)


def _truncated_binomial(
    key: PRNGKeyArray, n: Array, p: Array, low: Array, high: Array
) -> Array:
    def tails(k: Array) -> Tails:
        a, b = lax.stop_gradient((k + 1, jnp.maximum(n - k, 1)))
        below, above = special.betainc(b, a, 1 - p), special.betainc(a, b, p)
        return jnp.where(k < n, below, 1), jnp.where(k < n, above, 0)

    ends = low, jnp.minimum(high, n)
    return _if_sound(*_truncated_count(key, tails, n * p, *ends), n)


def _is_chance(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


FAMILIES = {
    "normal": _symmetric(special.ndtr, special.ndtri),
    "lognormal": _symmetric(special.ndtr, special.ndtri, _log, jnp.exp),
    "laplace": _symmetric(_laplace_cdf, lambda p: jnp.log(2 * p)),
    "cauchy": _symmetric(
        lambda z: jnp.arctan2(1, -z) / math.pi, lambda p: -1 / jnp.tan(math.pi * p)
    ),
    "exponential": _by_hazard(lambda x, rate: rate * x, lambda h, rate: h / rate),
    "rayleigh": _by_hazard(
        lambda x, scale: (x / scale) ** 2 / 2, lambda h, scale: scale * jnp.sqrt(2 * h)
    ),
    "uniform": Family(
        2, lambda a, b: a <= b, lambda key, a, b: a + (b - a) * _uniform(key, a)
    ),
    "bernoulli": Family(1, _is_chance, lambda key, p: _uniform(key, p) < p),
    "gamma": Family(2, lambda k, s: (k > 0) & (s > 0), _gamma, _truncated_gamma),
    "chisquare": Family(
        1,
        lambda n: n > 0,
        lambda key, n: _gamma(key, n / 2, jnp.full_like(n, 2)),
        lambda key, n, *ends: _truncated_gamma(key, n / 2, jnp.full_like(n, 2), *ends),
    ),
    "poisson": Family(1, lambda rate: rate >= 0, _poisson, _truncated_poisson),
    "binomial": Family(
        2,
        lambda n, p: (n >= 0) & (n == jnp.round(n)) & _is_chance(p),
        _binomial,
        _truncated_binomial,
    ),
}
