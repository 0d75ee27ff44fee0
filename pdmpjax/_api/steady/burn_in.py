"""Finding a burn-in, by running ever longer ensembles until one has settled."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from pdmpjax._api.guards import raise_on_failure
from pdmpjax._compilers.xla.branches import repeat
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core.draws import Seed, Stream, derive
from pdmpjax._engine.core.outputs import as_solution
from pdmpjax._engine.core.parts import Count, Flag, Scalar, constant
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.run import is_eager, run_or_restart
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.solution import Solution
from pdmpjax._model.status import SimulationError
from pdmpjax._model.variables import States, rows, scalars

from .dynamics import dynamics, first_state, known_moments, trial_of
from .settling import SAVES, Verdict, judge

# The paths of a trial: enough to show a change of a tenth of a standard deviation.
_PATHS = 4096
# Each trial is _GROWTH times as long as the last, so all the earlier ones together cost
# half as much again. _MOST_ROUNDS trials span a factor of 1e12.
_GROWTH, _MOST_ROUNDS = 3, 26
# The search gives up before a trial's mean work on a path would reach MOST_WORK. A jump
# counts as 1, and a solver's step as _STEP_COST.
MOST_WORK, _STEP_COST = 200_000, 3
# The first horizon, in units of the fastest time scale at the start.
_FIRST_HORIZON = 16
# A backward trial ends this share of its length before the anchor, so that it stays
# clear of a jump at the anchor.
_MARGIN = 1e-3
_UNSETTLED = "The process does not settle to a steady state"


class Window(NamedTuple):
    """The process has forgotten its start `burn_in` before or after `anchor`."""

    anchor: Scalar
    burn_in: Scalar


class _Doubling(NamedTuple):
    number: Count
    horizon: Scalar
    verdict: Verdict
    work: Scalar
    paths: Solution  # only how they ended


def find_window(
    job: Job,
    near: Any,
    *,
    is_backward: bool,
    reads: Callable | None = None,
    guess: Any = None,
    most_work: ArrayLike | None = None,
) -> Window:
    """Find a window in which the process comes to rest. With `is_backward` it lies
    before `near` and all of the model's `known_moments`, and otherwise after them."""
    problem = trial_of(job.problem)
    seed = derive(job.seed, Stream.START, -1)
    job = Job(Driver(), problem, seed, _PATHS, None, fail_fast=True)
    near = jnp.asarray(near, problem.signature.dtype)
    survey = compiled(_survey, outermost=False)
    anchor, first = survey(job.problem, seed, constant(near), is_backward)
    attempt = functools.partial(_attempt, job, anchor, is_backward, reads)
    limit = MOST_WORK if most_work is None else most_work

    def goes_on(last: _Doubling) -> Flag:
        is_settled = last.verdict.burn_in < np.inf
        wanted = jnp.where(is_settled, last.verdict.needed / last.horizon, _GROWTH)
        affordable = (last.work * wanted < limit) & (last.number < _MOST_ROUNDS)
        return (wanted > 1) & affordable & ~last.paths.status.any()

    def again(last: _Doubling) -> _Doubling:
        return attempt(last.number + 1, _GROWTH * last.horizon)

    begin = jnp.int32(1), first if guess is None else jnp.asarray(2 * guess, near.dtype)
    if is_traced := not is_eager(job):  # start blank, to compile `attempt` once
        shapes = jax.eval_shape(attempt, *begin)
        last = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        last = last._replace(horizon=begin[1] / _GROWTH)
    else:
        last = attempt(*begin)
    last = repeat(lambda x: (x.number == 0) | goes_on(x), again, last, is_traced)
    if not is_traced:
        _report(job.problem, seed, last, is_backward)
        return Window(anchor, last.verdict.burn_in)
    burn_in = raise_on_failure(
        last.verdict.burn_in, last.paths, job.problem.system.model, _WHILE_SETTLING
    )
    doubtful = (burn_in == np.inf) | (last.verdict.needed > last.horizon)
    message = f"{_UNSETTLED}, as far as can be seen. Call it outside `jit` for why."
    return Window(anchor, eqx.error_if(burn_in, doubtful, message))


_WHILE_SETTLING = f"\n{_UNSETTLED}: this happened during its burn-in."


def _survey(
    problem: Problem, seed: Seed, near: Scalar, is_backward: bool
) -> tuple[Scalar, Scalar]:
    """The anchor, and a first horizon."""
    moments = known_moments(problem, seed, near)
    anchor = jnp.nanmin(moments) if is_backward else jnp.nanmax(moments)
    xc, xd = first_state(problem, seed)
    now = dynamics(problem, anchor, xc, xd)
    sizes = jnp.hstack([near[None][:0], *map(jnp.ravel, jax.tree.leaves(xc))])
    speeds = jnp.append(jnp.abs(now["flow"] / sizes), now["rates"].sum())
    first = _FIRST_HORIZON / jnp.where(jnp.isfinite(speeds), speeds, 0).max()
    # The first save must differ from the anchor in floating point.
    least = 16 * problem.eps * jnp.abs(anchor) / _MARGIN
    first = jnp.where(first < jnp.inf, first, jnp.maximum(jnp.abs(anchor), 1))
    return anchor, jnp.maximum(first, least)


def _attempt(
    job: Job,
    anchor: Scalar,
    is_backward: bool,
    reads: Callable | None,
    count: Count,
    horizon: Scalar,
) -> _Doubling:
    begin = anchor - (1 + _MARGIN) * horizon if is_backward else anchor
    ts = begin + horizon * SAVES.astype(horizon.dtype)
    t0 = begin if is_backward else job.problem.t0
    problem = dataclasses.replace(job.problem, t0=t0, t1=ts[-1], ts=ts)
    paths = as_solution(
        problem, run_or_restart(dataclasses.replace(job, problem=problem))[1]
    )
    verdict = compiled(judge, outermost=False)(
        problem, job.seed, paths, horizon, is_backward, reads
    )
    work = jnp.mean(paths.n_jumps + _STEP_COST * paths.n_steps.astype(horizon.dtype))
    return _Doubling(
        count, horizon, verdict, work, dataclasses.replace(paths, xc=None, xd=None)
    )


def _report(problem: Problem, seed: Seed, last: _Doubling, is_backward: bool) -> None:
    raise_on_failure(None, last.paths, problem.system.model, _WHILE_SETTLING)
    verdict, horizon = last.verdict, float(last.horizon)
    if verdict.burn_in < np.inf:
        if verdict.needed > horizon:
            warnings.warn(
                f"Channel {verdict.rarest} is too rare to be seen in a burn-in of "
                f"{horizon:.3g}, so the steady state is that without it.",
                RuntimeWarning,
                stacklevel=5,
            )
        return
    if verdict.changing < 0:
        side = "before" if is_backward else "after"
        raise SimulationError(
            f"{_UNSETTLED}: the model still depends on the time long {side} anything "
            "is observed. Make it constant there, as with jnp.maximum(t, 0), or give "
            "finite times."
        )
    xc, xd = jax.tree.map(lambda x: np.asarray(x)[None], first_state(problem, seed))
    names = scalars(rows(States(np.zeros(1), xc, xd, np.ones(1, bool)), None), 1)
    name = [*names, "the state"][verdict.changing]
    raise SimulationError(
        f"{_UNSETTLED}: `{name}` is still changing after a time of {horizon:.3g}. If "
        "it is a mere counter, take it out of the state, or give an `observe` that "
        "leaves it out. If it is only "
        f"slow, set `max_jumps` above {MOST_WORK:,} to search longer."
    )
