"""How large an error each component of the state may have.

A given `atol` is used as diffrax uses it. Without one no size is small in itself, since
the units are unknown and a tiny state may grow back. The error is then relative, down
to the rounding error of the flow, which no step could undercut.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from pdmpjax._compilers.trace.rounding import Noise, typical_errors
from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._engine.core.parts import Parts, Scalar, add_up, constant
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem

from .watching.reading import between_jumps, read_method

# The least tolerance, in units of the smallest normal float. An error estimate sums
# about this many products, and each may underflow.
_UNDERFLOWS = 8
# The tolerance of the time and the draw near zero, as a share of `rtol`.
_CLOCK_SHARE = 0.01


def absolute(problem: Problem) -> Parts | tuple:
    """The absolute tolerance of each part of `xc`."""
    atol, layout = problem.method.atol, problem.signature.xc
    if isinstance(atol, list):
        return layout.split(atol)
    least = _UNDERFLOWS * float(jnp.finfo(problem.signature.dtype).tiny)
    return (least if atol is None else atol,) * layout.n_parts


def of_clock(problem: Problem, unit: Any) -> Scalar:
    """The absolute tolerance of the time or the draw, given its natural unit.

    `atol` is in the units of `xc`, so it may only tighten this tolerance.
    """
    rtol, atol = problem.method.rtol, problem.method.atol
    if atol is None or isinstance(atol, list):
        return _CLOCK_SHARE * rtol * unit
    return jnp.minimum(atol, rtol * unit)


def negligible_share(problem: Problem) -> Scalar:
    """A relative size that is far below `rtol`, as far as rounding allows."""
    return jnp.maximum(0.01 * problem.method.rtol, 8 * problem.eps)


def flow_noise(problem: Problem, path: Path, t: Scalar, xc: Parts) -> Parts | None:
    """The rounding error of the flow, if it is to set the absolute tolerance."""
    if problem.method.atol is not None:
        return None
    return noise_of("flow", problem, path, t, xc) if xc else ()


def noise_of(name: str, problem: Problem, path: Path, t: Scalar, xc: Parts) -> Parts:
    """The rounding error of one of the methods in `between_jumps`."""
    least = _UNDERFLOWS * float(jnp.finfo(t.dtype).tiny)
    problem, path, t, xc = constant((problem, path, t, xc))
    method, past = between_jumps(problem.system)[name], path.past(problem, t)
    if name in problem.signature.unreadable:
        shapes = jax.eval_shape(method, t, xc, past, path.xd)
        return tuple(jnp.full(x.shape, least, x.dtype) for x in shapes)

    def values(t: Scalar, xc: Parts) -> Parts:
        return read_method(Noise(frozenset()), method, t, xc, past, path.xd)[0]

    def errors(t: Scalar, xc: Parts) -> Parts:
        return jax.jvp(values, (t, xc), typical_errors((t, xc)))[1]

    return tuple(
        jnp.where(jnp.isfinite(error), problem.eps * jnp.abs(error), 0) + least
        for error in scalarised(errors, t, xc, n_inexact=2)
    )


def allowed(
    problem: Problem, sizes: Parts, noise: Parts | None, elapsed: Array
) -> Parts:
    """The tolerance of each part: atol + rtol * size + |elapsed| * noise."""
    rtol = problem.method.rtol
    pairs = zip(absolute(problem), sizes, strict=True)
    limits = tuple(atol + rtol * size for atol, size in pairs)
    if noise is None:
        return limits
    return tuple(x + jnp.abs(elapsed) * y for x, y in zip(limits, noise, strict=True))


def squares(errors: Parts, limits: Parts) -> ArrayLike:
    """The sum of (error / limit)^2. NaN if a limit is not finite."""
    return add_up(
        jnp.where(limit < jnp.inf, jnp.square(error / limit), jnp.nan)
        for error, limit in zip(errors, limits, strict=True)
    )


def norm(problem: Problem, of_state: ArrayLike, of_clock: Scalar) -> Scalar:
    """The mean of the squared errors, from their sum over `xc` and that of the clock.
    In a large state a plain mean would drown the error of the clock."""
    mean = (of_state + of_clock) / (problem.signature.xc.size + 1)
    return jnp.maximum(mean, of_clock / 4)
