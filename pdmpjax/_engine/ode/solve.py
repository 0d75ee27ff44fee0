"""The way to the next jump or stop, as one `diffrax.diffeqsolve`."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from pdmpjax._engine.core.move import make_move, refined
from pdmpjax._engine.core.parts import Scalar, any_of, select
from pdmpjax._engine.core.path import History, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.steps import Estimates, Point, StepPlan, Trial

from . import clocks, control, decay, solvers
from .clocks import FieldArgs
from .stepper import Stepper
from .watching.onset import Onset

# A solve starts afresh from s = 0 once a step is under this many roundings of s, since
# the step's size s1 - s0 would keep too few digits.
_LEAST_DIGITS = 256


def solve(problem: Problem, path: Path) -> Path:
    """Integrate over s in [0, S_n], or over the time to the next stop.

    The solve ends early if the other clock takes over.
    """
    path, plan = clocks.plan_step(problem, path)
    solution = diffrax.diffeqsolve(
        control.TERM,
        solvers.prepare(problem),
        t0=jnp.zeros_like(plan.span),
        # The controller ends the solve. diffrax would round a step up to a nearby end,
        # and takes a hundred operations to prepare for one that is not a constant.
        t1=jnp.full_like(plan.span, jnp.finfo(plan.span.dtype).max),
        dt0=None,
        y0=clocks.origin(problem, path),
        args=(problem, path, plan),
        saveat=diffrax.SaveAt(t1=True, fn=_as_list, controller_state=True),
        stepsize_controller=_Controller(),
        event=problem.method._event(path.hazard_left),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    state: Any = solution.controller_state
    if state.last is None:
        return state.path
    return select(solution.event_mask, _back_to_event(problem, solution), state.path)


def _as_list(s: Scalar, y: Point, args: FieldArgs) -> list[Array]:
    """The leaves of `y`, since diffrax cannot save a pytree that holds an empty
    tuple."""
    return jax.tree.leaves(y)


class _SolveState(NamedTuple):
    path: Path
    plan: StepPlan
    last: Any  # where the last step began, if an event may lie inside it


class _Controller(diffrax.AbstractStepSizeController):
    """Hands each step to `control.review`, as the loop over steps does."""

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Point,
        dt0: None,
        args: FieldArgs,
        *_: object,
    ) -> PyTree:
        problem, path, plan = args
        last = (path, plan, t0, y0) if problem.method._locates_events else None
        return t0 + plan.size, _SolveState(path, plan, last)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        s0: Scalar,
        s1: Scalar,
        y0: Point,
        y1: Point,
        args: FieldArgs,
        estimates: Estimates,
        order: int,
        state: _SolveState,
    ) -> PyTree:
        problem, _, first = args
        trial = Trial(s1 - s0, s1 >= first.span, _since(y0, y1), estimates)
        trial = decay.shortcut(problem, state.path, state.plan, trial)
        path, accepted = control.review(problem, state.path, state.plan, trial)
        path, plan = clocks.plan_step(problem, path)
        s = jnp.where(accepted, s1, s0)
        same_solve = plan.active & (plan.chv == first.chv)
        if plan.implicit is not None:
            same_solve &= plan.implicit == first.implicit
        same_solve &= plan.size > _LEAST_DIGITS * problem.eps * s
        same_solve &= not path.each(History)
        if onset := state.path.find(Onset):
            same_solve &= ~onset.is_on
        # diffrax goes on from its own end of the step, which a review may improve on.
        if path.xc and (decay.applies(problem) or problem.signature.dtype == "float32"):
            pairs = zip(path.xc, y1.xc, strict=True)
            same_solve &= ~(accepted & any_of((a != b).any() for a, b in pairs))
        result = diffrax.RESULTS.where(
            same_solve, diffrax.RESULTS.successful, diffrax.RESULTS.event_occurred
        )
        s_next = jnp.where(plan.size >= plan.span, first.span, s + plan.size)
        # Under vmap a finished solve is stepped on, and must not stray from its path.
        s_next = jnp.where(same_solve, s_next, s)
        last = None if state.last is None else (state.path, state.plan, s0, y0)
        return accepted, s, s_next, False, _SolveState(path, plan, last), result


def _since(start: Point, end: Point) -> Point:
    counted = jax.tree.map(jnp.subtract, end[1:], start[1:])
    return Point(end.xc, *counted)


def _back_to_event(problem: Problem, solution: Any) -> Path:
    """Redo the last step, only as far as the root that diffrax found inside it."""
    path, plan, s0, y0 = solution.controller_state.last
    end = _since(y0, jax.tree.structure(y0).unflatten(y[0] for y in solution.ys))
    trial = Trial(
        solution.ts[0] - s0, jnp.array(False), end, Estimates(end, end, end, end, None)
    )
    move = control.as_move(problem, plan, trial)._replace(reaches_jump=jnp.array(True))
    move = refined(problem, path, move)
    path = make_move(problem, path, plan, move, solution.event_mask)
    return path.put(solution.controller_state.path.get(Stepper))
