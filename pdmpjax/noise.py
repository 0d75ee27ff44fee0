"""Laws of a measurement given the state, for `observe` to return.

Their arguments are named as in NumPyro, whose distributions work too. Arrays broadcast,
and stand for independent measurements. An argument out of range gives NaN.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, PRNGKeyArray

__all__ = ["Binomial", "LogNormal", "NegativeBinomial", "Normal", "Poisson"]

# From here Stirling's series is right to 1e-12, and nothing in it cancels.
_STIRLING = 20


class _Law(eqx.Module):
    # The probability has no step as the arguments move, so only they need checking.
    _is_continuous: ClassVar[bool] = True


class Poisson(_Law):
    """A count whose mean and variance are `rate`."""

    rate: ArrayLike

    def log_prob(self, value: ArrayLike) -> Array:
        """The logarithm of the probability of `value`."""
        y, rate = _floats(value, self.rate)
        return _checked(_poisson(y, rate), _is_count(y), rate >= 0)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw."""
        return jax.random.poisson(key, _floats(self.rate)[0])


class NegativeBinomial(_Law):
    """A count with this mean, and the variance mean + mean² / concentration."""

    mean: ArrayLike
    concentration: ArrayLike

    def log_prob(self, value: ArrayLike) -> Array:
        """The logarithm of the probability of `value`."""
        y, mean, r = _floats(value, self.mean, self.concentration)
        total = _binomial(y, r, mean / (r + mean), r / (r + mean)) - jnp.log1p(y / r)
        return _checked(total, _is_count(y), (mean >= 0) & (r > 0))

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw."""
        mean, r = jnp.broadcast_arrays(*_floats(self.mean, self.concentration))
        first, second = jax.random.split(key)
        rate = jax.random.gamma(first, r, dtype=r.dtype) * mean / r
        return jax.random.poisson(second, rate)


class Binomial(_Law):
    """How many of `total_count` are seen, each with the probability `probs`."""

    total_count: ArrayLike
    probs: ArrayLike

    @property
    def _is_continuous(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return not jnp.issubdtype(jnp.result_type(self.total_count), jnp.floating)

    def log_prob(self, value: ArrayLike) -> Array:
        """The logarithm of the probability of `value`."""
        y, n, p = _floats(value, self.total_count, self.probs)
        total = _binomial(y, jnp.maximum(n - y, 0), p, 1 - p)
        return _checked(total, _is_count(y) & (y <= n), (n >= 0) & (p >= 0) & (p <= 1))

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw."""
        n, p = _floats(self.total_count, self.probs)
        return jax.random.binomial(key, n, p, dtype=p.dtype).astype(int)


class Normal(_Law):
    """A value with the mean `loc` and the standard deviation `scale`."""

    loc: ArrayLike
    scale: ArrayLike

    def log_prob(self, value: ArrayLike) -> Array:
        """The logarithm of the density at `value`."""
        y, loc, scale = _floats(value, self.loc, self.scale)
        # A law of no width gives no other value. It has no density at its own.
        is_missed = (scale == 0) & (jnp.abs(y - loc) > 0)
        scale = jnp.where(is_missed, 1, scale)
        log = -jnp.square((y - loc) / scale) / 2 - jnp.log(scale * (2 * jnp.pi) ** 0.5)
        return jnp.where(is_missed, -jnp.inf, log)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw."""
        loc, scale = jnp.broadcast_arrays(*_floats(self.loc, self.scale))
        return loc + scale * jax.random.normal(key, loc.shape, loc.dtype)


class LogNormal(_Law):
    """A positive value whose logarithm is `Normal(loc, scale)`.

    For noise in proportion to `x`, write `LogNormal(jnp.log(x), scale)`.
    """

    loc: ArrayLike
    scale: ArrayLike

    def log_prob(self, value: ArrayLike) -> Array:
        """The logarithm of the density at `value`."""
        (y,) = _floats(value)
        log = jnp.log(jnp.where(y > 0, y, 1))
        density = Normal(self.loc, self.scale).log_prob(log) - log
        return jnp.where(y > 0, density, -jnp.inf)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw."""
        return jnp.exp(Normal(self.loc, self.scale).sample(key))


def _floats(*values: Any) -> list[Array]:
    arrays = [jnp.asarray(x) for x in values]
    dtype = jnp.result_type(*arrays, 1.0)
    return [x.astype(dtype) for x in arrays]


def _is_count(y: Array) -> Array:
    return (y >= 0) & (y == jnp.floor(y))


def _checked(log_prob: Array, possible: Array, valid: Array) -> Array:
    return jnp.where(valid, jnp.where(possible, log_prob, -jnp.inf), jnp.nan)


@jax.jit  # so that it is traced once
def _poisson(y: Array, rate: Array) -> Array:
    """Taken from its peak, since y log(rate) and log(y!) would cancel in float32."""
    y1, rate1 = jnp.where(y > 0, y, 1), jnp.where(rate > 0, rate, 1)
    excess = rate1 - y1
    is_near = excess > -y1 / 2
    near = jnp.log1p(jnp.where(is_near, excess / y1, 0))
    ratio = jnp.where(is_near, near, jnp.log(rate1) - jnp.log(y1))
    above_zero = jnp.where(rate > 0, y1 * ratio - excess + _peak(y1), -jnp.inf)
    return jnp.where(y > 0, above_zero, -rate)


def _binomial(hits: Array, misses: Array, p: Array, q: Array) -> Array:
    """Two Poisson counts, given their sum."""
    n = hits + misses
    total = jnp.where(n > 0, _peak(jnp.where(n > 0, n, 1)), 0)
    return _poisson(hits, n * p) + _poisson(misses, n * q) - total


@jax.jit
def _peak(y: Array) -> Array:
    """The log-probability of a count under the Poisson law with that mean."""
    u = 1 / jnp.maximum(y, _STIRLING)
    series = u * (1 / 12 - u**2 * (1 / 360 - u**2 * (1 / 1260 - u**2 / 1680)))
    stirling = -jnp.log(2 * jnp.pi * y) / 2 - series
    return jnp.where(y < _STIRLING, y * jnp.log(y) - y - gammaln(y + 1), stirling)
