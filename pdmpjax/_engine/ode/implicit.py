"""A step of a diagonally implicit Runge-Kutta method, from its diffrax tableau.

diffrax's own step forms a dense Jacobian, also to differentiate, and its Newton
iteration reports divergence when the first guess is already exact, as it is for a
constant rate.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._compilers.xla.branches import while_any
from pdmpjax._engine.core.parts import Parts, add_up, select
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.steps import Point

from .linear.solves import Linear, for_each, packing, planned_for, solves_for

# The most Newton iterations in a stage, as in diffrax. A stage that needs more fails,
# since a shorter step is cheaper.
_NEWTON_STEPS = 10
# The fixed number of iterations where a test for convergence would be costly. A stage
# that needs more fails, and the shorter step that follows converges sooner.
_STEPS_UNASKED = 4
_CONVERGED = -1  # in place of the number of steps left
# Newton's method stops at this fraction of the step's tolerance. With more its own
# error enters the estimate and rejects steps, and with less it iterates in vain.
_NEWTON_TOLERANCE = 0.03
# The fraction for the absolute part of the tolerance, which may be as small as the
# flow's own rounding error.
_SHARE_OF_FLOOR = 0.3


def esdirk_tableau(solver: Any) -> diffrax.ButcherTableau | None:
    """The implicit tableau of a solver like Kvaerno5 or KenCarp4, else None."""
    if not issubclass(type(solver), diffrax.AbstractRungeKutta):
        return None
    for tableau in getattr(solver.tableau, "tableaus", (solver.tableau,)):
        diagonal = tableau.a_diagonal
        if tableau.implicit and diagonal[0] == 0 and len(set(diagonal[1:])) == 1:
            return tableau if tableau.c[-1] == 1 else None
    return None


def newest_first(
    rows: Sequence[np.ndarray], n_stages: int, dtype: DTypeLike
) -> tuple[np.ndarray, ...]:
    """The columns of a tableau, for a `scan` that keeps its stages newest first."""
    full = [np.pad(row[::-1], (0, n_stages - len(row))) for row in rows]
    return tuple(np.array(full, dtype).T)


def _each(fn: Callable, *vectors: Parts) -> Parts:
    return tuple(map(fn, *vectors))


def _combined(weights: Any, vectors: Any) -> Parts:
    return _each(lambda *xs: sum(map(jnp.multiply, weights, xs)), *vectors)


def _newton(
    residual: Linear, z: Parts, solve: Linear, allowed: Linear, is_wanted: Array
) -> tuple:
    """The root, and 1 if it converged or else 0.

    This is the chord method, or simplified Newton: z becomes z - M^-1 residual(z), with
    one matrix M for all iterations and stages. If the changes shrink by a factor r,
    what is left after one of size d is about d r / (1 - r), and it stops once that is
    within `allowed`. diffrax's `VeryChord` has the same test.
    """
    n = sum(part.size for part in z)

    def improve(state: tuple) -> tuple:
        z, last, n_left = state
        change = solve(residual(z))
        new = _each(jnp.subtract, z, change)
        size = jnp.sqrt(
            add_up(_each(lambda x, y: (x / y) ** 2, change, allowed(new))) / n
        )
        rate = jnp.where(n_left == _NEWTON_STEPS, 0.9, size / last)
        converged = (size < 0.1) | ((rate < 1) & (size * rate < 1 - rate))
        fewer = jnp.where(converged, _CONVERGED, jnp.where(rate < 2, n_left - 1, 0))
        return select(n_left > 0, (new, size, fewer), state)

    one = jnp.ones((), z[0].dtype)
    first = z, one, jnp.where(is_wanted, _NEWTON_STEPS, 0) * one
    z, _, n_left = while_any(lambda x: x[2] > 0, improve, first, _STEPS_UNASKED)
    return z, (n_left == _CONVERGED) * one


class ImplicitStep(NamedTuple):
    end: Any
    error: Any  # infinite if Newton's method failed
    stages: Any
    # The step size times each of `first`, `last` and `damped_first` in `Estimates`.
    changes: tuple[Any, Any, Any]
    damp: Callable  # takes out of a change what stiff components forget within the step


def step(
    problem: Problem,
    tableau: Any,
    field: Callable,
    span: tuple[Array, ...],
    y0: Point,
    floor: Callable,
) -> ImplicitStep:
    """One step of an ESDIRK method, such as Kvaerno5.

    The first stage is explicit. With k_i = h field(t_i, z_i), each later one solves

        z_i = y0 + sum over j < i of a_ij k_j + gamma k_i.

    All have the same gamma, so one factorisation of I - gamma h J serves the whole
    step. Derivatives go through the roots by the implicit function theorem, and not
    through the iterations. `floor(first change, damp)` gives the absolute tolerances.
    """
    t0, t1 = span
    pack, unpack = packing(y0)
    start, limits = pack(y0), jnp.finfo(t1.dtype)
    h, gamma, n_stages = t1 - t0, float(tableau.a_diagonal[1]), tableau.num_stages

    def slope(t: Array, y: Parts) -> Parts:
        return _each(lambda x: h * x, pack(field(t, unpack(y))))

    def larger(a: Parts, b: Parts) -> Parts:
        return _each(lambda x, y: jnp.maximum(jnp.abs(x), jnp.abs(y)), a, b)

    first, jacobian = jax.linearize(lambda y: slope(t0, y), start)

    def secant(v: Parts) -> Parts:
        change = _each(jnp.subtract, slope(t0, _each(jnp.add, start, v)), first)
        return _combined((1, -gamma), (v, change))

    solves = solves_for(
        lambda v: _combined((1, -gamma), (v, jacobian(v))),
        lax.stop_gradient(larger(start, first)),
        secant,
        planned_for(problem, sum(part.size for part in start)),
    )

    def damp(change: Point) -> Point:
        return unpack(solves.chord(pack(change)))

    atol = lax.stop_gradient(pack(floor(unpack(first), damp)))
    atol = _each(lambda x: jnp.maximum(_SHARE_OF_FLOOR * x, limits.tiny), atol)
    share = jnp.maximum(_NEWTON_TOLERANCE * problem.method.rtol, 100 * limits.eps)

    def allowed(z: Parts) -> Parts:
        return _combined((share, 1), (larger(lax.stop_gradient(start), z), atol))

    def stage(state: tuple, row: tuple) -> tuple[tuple, None]:
        """The stages so far are kept newest first, so that none is written by index."""
        (stages, _, converged), (c, weights, predictor) = state, row
        base = _each(jnp.add, start, _combined(weights, stages))
        guess = _combined((1, gamma), (base, _combined(predictor, stages)))
        t = jnp.where(c == 1, t1, t0 + c * h)
        z, found = lax.custom_root(
            lambda z: _combined((1, -1, -gamma), (z, base, slope(t, z))),
            lax.stop_gradient(guess),
            lambda residual, z: _newton(residual, z, solves.chord, allowed, converged),
            solves.exact,
            has_aux=True,
        )
        new = _each(lambda z, base: (z - base) / gamma, z, base)
        return ((new, *stages[:-1]), z, converged & (found == 1)), None

    times = np.asarray(tableau.c, limits.dtype)
    weights = tableau.a_lower, tableau.a_predictor
    rows = times, *(newest_first(x, n_stages, limits.dtype) for x in weights)
    blank = (first, *[_each(jnp.zeros_like, first)] * (n_stages - 1))
    # In an unrolled scan, a stage has no terms for the stages that are still to come.
    is_short = is_native() and not (start[0].ndim or problem.derivative.is_taken)
    (stages, point, converged), _ = lax.scan(
        stage, (blank, start, jnp.array(True)), rows, unroll=is_short
    )
    stages = stages[::-1]
    change, error = (
        _combined(x.tolist(), stages) for x in (tableau.b_sol, tableau.b_error)
    )
    end = _each(jnp.add, start, change)
    if np.allclose(tableau.b_sol, [*tableau.a_lower[-1], gamma]):
        # The last stage's root equals the weighted sum, but is free of the cancellation
        # between the huge stages of a stiff component.
        end, change = point, _each(jnp.subtract, point, start)

    def padded(error: Array, rounding: Array) -> Array:
        error += lax.stop_gradient(jnp.where(error < 0, -1, 1) * jnp.abs(rounding))
        return jnp.where(converged, error, jnp.inf)

    # The raw estimate overstates the error of stiff components.
    rounding = _each(lambda x: limits.eps * jnp.abs(x), first)
    rounding, error, jitter = for_each(
        solves.chord, [rounding, error, _each(jnp.subtract, first, change)]
    )
    error = _each(padded, error, rounding)
    damped_first = _each(jnp.add, change, jitter)
    changes = unpack(first), unpack(stages[-1]), unpack(damped_first)
    stacked = jax.tree.map(lambda *ks: jnp.stack(ks), *map(unpack, stages))
    return ImplicitStep(unpack(end), unpack(error), stacked, changes, damp)
