"""A mean over paths with its error, and the same for its gradient."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._model.solution import statistics
from pdmpjax._model.status import Status

from .arguments import as_parameters

# A gradient's standard error comes from the spread between this many groups of paths,
# and is itself accurate to about 10%.
_GROUPS = 64


class Estimate(eqx.Module):
    """A Monte Carlo estimate.

    Attributes:
        mean: The mean over paths. It is NaN if any path failed.
        stderr: Its standard error.
        status: The `Status` of each path.
        bias: For a gradient by `Differences`, how far `mean` may lie above the true
            gradient, or below it if negative. It is noisy too. Zero for an exact one.
    """

    mean: PyTree
    stderr: PyTree
    status: Int[Array, " paths"]
    _group_means: PyTree = None
    bias: PyTree = None
    _bias: PyTree = None  # zeros, whose derivative is the bias of `mean`'s gradient

    @property
    def ok(self) -> Array:
        """Whether each path reached its end."""
        return self.status == int(Status.OK)

    def __repr__(self) -> str:
        if is_tracer(self) or not eqx.is_array(self.status):
            return eqx.tree_pformat(self)
        failed = int(jax.device_get(self.status).astype(bool).sum())
        title = f"Estimate: {self.status.size:,} paths, {failed:,} failed"
        return "\n".join([title, *statistics(self, "mean", "stderr", "bias")])


@jax.jit
def average(values: PyTree, score: Array, status: Array) -> Estimate:
    """The mean of the values, whose derivative has the score's term.

    Each `score` is zero, with the derivative of the path's log-likelihood. So adding
    (value - b) score changes no value, and gives the likelihood-ratio gradient. The
    baseline b is the mean of the other paths, which lowers the variance and adds no
    bias.
    """
    count = len(score)
    groups = min(_GROUPS, count)
    spoiled = jnp.where(jnp.any(status != int(Status.OK)), jnp.nan, 1)

    def terms(value: Array) -> Array:
        """Equal to `value`. The other paths' mean is the baseline of the score."""
        value = value.astype(jnp.result_type(value, score)) * spoiled
        centred = lax.stop_gradient(value - value.mean(0)) * (count / (count - 1))
        return value + centred * score.reshape(-1, *[1] * (value.ndim - 1))

    def stderr(value: Array) -> Array:
        squares = terms(jnp.square(value - terms(value).mean(0)))
        return jnp.sqrt(squares.mean(0) / (count - 1))

    def group_means(value: Array) -> Array:
        """Path i is in group i % groups."""
        padding = [(0, -count % groups), *[(0, 0)] * (value.ndim - 1)]
        rows = jnp.pad(terms(value), padding)
        sums = rows.reshape(len(rows) // groups, groups, *value.shape[1:]).sum(0)
        return sums / _group_sizes(count, groups).reshape(-1, *[1] * (value.ndim - 1))

    mean = jax.tree.map(lambda value: terms(value).mean(0), values)
    return Estimate(
        mean, jax.tree.map(stderr, values), status, jax.tree.map(group_means, values)
    )


@entry_point
def estimate_gradient(fn: Callable[[PyTree], Estimate], parameters: PyTree) -> Estimate:
    """The gradient of a scalar `expectation` or a `probability`, with its standard
    error.

    The error comes from the spread between 64 groups of paths, so it is itself
    accurate to about 10%.

    Args:
        fn: Takes `parameters`, and returns what one of those gives.
        parameters: A model or any pytree. Its floats are differentiated.
    """

    def group_means(floats: PyTree) -> tuple[Array, Array]:
        """The mean of each group, and last the zero that carries the bias."""
        estimate = fn(eqx.combine(floats, rest))
        if not isinstance(estimate, Estimate) or getattr(estimate.mean, "ndim", 1):
            raise TypeError("`fn` must return the px.expectation of a scalar function.")
        bias = 0 if estimate._bias is None else estimate._bias
        return jnp.append(estimate._group_means, bias), estimate.status

    floats, rest = eqx.partition(as_parameters(parameters), eqx.is_inexact_array)
    means, pull_back, status = jax.vjp(group_means, floats, has_aux=True)
    mean, stderr, bias = _from_groups(pull_back, means, len(status))
    return Estimate(mean, stderr, status, bias=bias)


@functools.partial(jax.jit, static_argnums=2)
def _from_groups(pull_back: Callable, means: Array, count: int) -> tuple[Array, ...]:
    """The gradient, its standard error and its bias."""
    groups = len(means) - 1
    (rows,) = lax.map(pull_back, jnp.eye(groups + 1, dtype=means.dtype))
    gradients, bias = (jax.tree.map(lambda x, k=k: x[k], rows) for k in (slice(-1), -1))
    shares = _group_sizes(count, groups) / count
    mean = jax.tree.map(
        lambda x: jnp.tensordot(shares.astype(x.dtype), x, 1), gradients
    )

    def error(x: Array) -> Array:
        """The standard error of a mean over groups. `x` is scaled by its largest entry,
        since the square of a rare event's gradient may underflow."""
        unit = jnp.maximum(jnp.abs(x).max(0), jnp.finfo(x.dtype).tiny)
        return unit * (x / unit).std(0, ddof=1) / groups**0.5

    stderr = jax.tree.map(error, gradients)
    return mean, stderr, bias


def _group_sizes(count: int, groups: int) -> np.ndarray:
    return (count - 1 - np.arange(groups)) // groups + 1
