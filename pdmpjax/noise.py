"""Laws of a measurement given the state, for `observe` to return.

Their arguments are named as in NumPyro, whose distributions work too. Arrays broadcast,
and stand for independent measurements. An argument out of range gives NaN.
"""

import math
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr, logsumexp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

__all__ = ["Binomial", "Censored", "LogNormal", "NegativeBinomial", "Normal", "Poisson"]

# From here Stirling's series is right to 1e-12, and nothing in it cancels.
_STIRLING = 20
# A tail with less than this share falls so fast that it is summed term by term.
_FAR_TAIL = 1e-3
# It stands for -inf in a sum of probabilities, whose derivative would else be NaN.
_LEAST_LOG = -1e30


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


class Censored(_Law):
    """A value that, at or beyond a limit, is only known to lie there.

    Attributes:
        law: That of the true value: one of this module's, or any with a `cdf`.
        low: The limit of detection, or `None`. For counts it is a Python number.
        high: The limit at which the instrument saturates, likewise.
    """

    law: Any
    low: Any = None
    high: Any = None

    @property
    def _is_continuous(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return getattr(self.law, "_is_continuous", False)

    def log_prob(self, value: ArrayLike) -> Array:
        """The logarithm of the density at `value`, or of the mass beyond its limit."""
        y = jnp.asarray(value)
        log = self.law.log_prob(self._within(y))
        if self.low is not None:
            log = jnp.where(y <= self.low, _log_tail(self.law, self.low, -1), log)
        if self.high is not None:
            log = jnp.where(y >= self.high, _log_tail(self.law, self.high, 1), log)
        return log

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw, which is the limit itself if it lies beyond."""
        return self._within(self.law.sample(key))

    def _within(self, y: Array) -> Array:
        if y.dtype.kind == "f":
            return jnp.clip(y, self.low, self.high)
        low = None if self.low is None else jnp.floor(self.low)
        high = None if self.high is None else jnp.ceil(self.high)
        return jnp.clip(y, low, high).astype(y.dtype)


def _log_tail(law: Any, limit: Any, side: int) -> Array:
    """Of the values at or below a limit for the side -1, and at or above it for 1."""
    if isinstance(law, Normal | LogNormal):
        limit, loc, scale = _floats(limit, law.loc, law.scale)
        edge = jnp.log(limit) if isinstance(law, LogNormal) else limit
        # An amount of zero has the logarithm -inf, whose derivative would be NaN.
        is_sure = jnp.isinf(loc) | (scale == 0)
        sure = jnp.where(side * loc >= side * edge, 0, -jnp.inf)
        z = side * (jnp.where(is_sure, 0, loc) - edge) / jnp.where(is_sure, 1, scale)
        return jnp.where(is_sure, sure, log_ndtr(z))
    like = jax.eval_shape(law.sample, jax.random.key(0))
    if like.dtype.kind == "f":
        return jnp.log(law.cdf(limit)) if side < 0 else jnp.log1p(-law.cdf(limit))
    if not isinstance(limit, numbers.Real):
        raise TypeError(f"The limit of a count must be a Python number, got {limit!r}.")

    def log_sum(first: int, end: int) -> Array:
        counts = jnp.arange(first, end).reshape(-1, *[1] * like.ndim)
        return logsumexp(jnp.maximum(law.log_prob(counts), _LEAST_LOG), 0)

    if side < 0:
        return log_sum(0, math.floor(float(limit)) + 1)
    # What the lower counts leave of 1 would be all rounding in a far tail.
    first = math.ceil(float(limit))
    below = jnp.exp(log_sum(0, first))
    is_far = below > 1 - _FAR_TAIL
    rest = jnp.log1p(-jnp.where(is_far, 0, below))
    return jnp.where(is_far, log_sum(first, 3 * first + 64), rest)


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
