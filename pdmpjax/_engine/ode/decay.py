"""Long steps for components that only decay.

To keep its relative error small, a solver takes several steps for each e-fold, all the
way down to underflow. But where the slope of a component x is a fixed multiple of x,
the end of any step h is known: x exp(h slope / x). The solver's own stages may then be
far off. A component that depends on those stages shows this in its own error, and
shortens the step.

The error of that end is how far its own slope is from the same proportion. A tangent
that does not decay with its component shows in the tangent of that error.
"""

import jax.numpy as jnp
from jax import lax

from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core.parts import Parts, any_of, constant, select
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.steps import Point, StepPlan, Trial

from . import clocks

# The closed form is used if a step spans more e-folds than this. Over fewer, the solver
# is as good.
_LEAST_DECAY = 0.1


def applies(problem: Problem) -> bool:
    """Whether the shortcut may be used. Root finding inside a step, and a model that
    checks its state, both need accurate stages."""
    needs_stages = (
        problem.method._locates_events or problem.signature.needs_valid_states
    )
    has_state = problem.signature.xc.size > 0
    return has_state and problem.method.atol is None and not needs_stages


def shortcut(problem: Problem, path: Path, plan: StepPlan, trial: Trial) -> Trial:
    """The trial with its end and its errors in closed form, where they can be."""
    if not applies(problem):
        return trial
    estimates, stretch = trial.estimates, 1 if plan.stretch is None else plan.stretch
    h = jnp.where(plan.chv, trial.end.dependent, trial.size)

    def changes(slope: Point) -> Parts:
        """The change of `xc` over the whole step, if this slope held throughout."""
        span = h * (1 / jnp.where(plan.chv, slope.dependent, 1))
        return tuple(span * part for part in slope.xc)

    first, last = changes(estimates.first), changes(estimates.last)
    units, decays = [1 / x for x in constant(path.xc)], []
    for unit, d0, x1, d1 in zip(
        units, *constant((first, trial.end.xc, last)), strict=True
    ):
        fold = d0 * unit
        is_steady = jnp.abs(d1 - fold * x1) < problem.method.rtol * jnp.abs(x1)
        decays.append(plan.active & (fold < -_LEAST_DECAY) & is_steady)

    def exactly() -> tuple[Parts, Parts, Parts]:
        folds, ends = [], []
        starts = zip(decays, units, path.xc, first, trial.end.xc, strict=True)
        for own, unit, x0, d0, x1 in starts:
            # This is d0 / x0, in a form whose derivative does not overflow.
            unit = jnp.where(own, unit, 0)
            folds.append(d0 * unit * (1 - (x0 - lax.stop_gradient(x0)) * unit))
            # In two halves, since the factor may underflow before the product does.
            half = jnp.exp(folds[-1] / 2)
            ends.append(jnp.where(own, x0 * half * half, x1))
        # A source too faint to show at the start may be all that is left at the end.
        flows = clocks.flow_within(problem, path, plan, h, tuple(ends))
        errors, lasts = [], []
        for x0, fold, end, flow in zip(path.xc, folds, ends, flows, strict=True):
            size = jnp.maximum(jnp.abs(end), jnp.finfo(end.dtype).tiny / problem.eps)
            # The tolerance is relative to the start, and this error to the end.
            miss = (h * stretch * flow - fold * end) / lax.stop_gradient(size)
            errors.append(miss * lax.stop_gradient(x0))
            lasts.append(
                stretch * flow * jnp.where(plan.chv, estimates.last.dependent, 1)
            )
        return tuple(ends), tuple(errors), tuple(lasts)

    old = trial.end.xc, estimates.error.xc, estimates.last.xc
    new = if_any(any_of(x.any() for x in decays), exactly)
    end, error, last = (
        tuple(map(select, decays, a, b)) for a, b in zip(new, old, strict=True)
    )
    estimates = estimates._replace(
        error=estimates.error._replace(xc=error), last=estimates.last._replace(xc=last)
    )
    return trial._replace(end=trial.end._replace(xc=end), estimates=estimates)
