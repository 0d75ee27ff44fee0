"""Means over paths whose gradients are unbiased.

The jump times and channels of each path are held fixed while its flow and its jumps are
differentiated. What that misses is the change in the path's likelihood, which the score
adds: the derivative of the sum of log r_k over the jumps, minus the integral of R.
Here r_k is the rate of the channel that fired, and R is the total rate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from pdmpjax._compilers.trace.walk import read
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.private import is_traced, is_tracer, known_value
from pdmpjax._compilers.xla.settings import entry_point, own_settings
from pdmpjax._engine.core.draws import Seed
from pdmpjax._engine.core.outputs import as_solution
from pdmpjax._engine.core.parts import add_up, constant, missing
from pdmpjax._engine.core.problem import Derivative, Problem
from pdmpjax._engine.core.system import JUMP_METHODS
from pdmpjax._engine.gradients.chosen import (
    ChosenLeaves,
    no_tangent,
    perturbed,
    scale_of,
)
from pdmpjax._engine.gradients.differences import (
    Differences,
    Sample,
    check_gradient,
    differenced,
)
from pdmpjax._engine.gradients.finite import lacks_slope
from pdmpjax._engine.gradients.hoist import as_module, hoist
from pdmpjax._engine.gradients.modes import FixedTimes
from pdmpjax._engine.gradients.moving.breaks import Choices, along, breaks, line_of
from pdmpjax._engine.gradients.rule import run_differentiable
from pdmpjax._engine.gradients.tangents import direction_weights
from pdmpjax._engine.run.run import run_or_restart
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.faults import faults_of, with_faults
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import PathEnds, Solution
from pdmpjax._model.status import Status

from .arguments import OMITTED, Options
from .ensemble import check_size, make_job
from .estimate import Estimate, average
from .few_events import FEW_IN_GRADIENT, FEW_IN_MEAN, HANDFUL, rests_on_few, warn_if
from .guards import raise_on_failure
from .resuming import as_sample


class Scored(NamedTuple):
    """Paths with their scores: zeros whose derivative is that of the path's
    log-likelihood, up to each save and up to the end."""

    paths: Solution
    score: Float[Array, "paths saves"] | None
    final_score: Float[Array, " paths"]
    drift: Solution
    misses_jumps: Array


def scored_paths(job: Job, live: PyTree = None, **how: Any) -> Scored:
    check_size(job)
    outputs, drift, misses_jumps = run_differentiable(
        job, FixedTimes(), live=live, **how
    )
    score = None if outputs.saves is None else outputs.saves.score
    paths, drift = (as_solution(job.problem, x) for x in (outputs, drift))
    return Scored(paths, score, outputs.final.state.score, drift, misses_jumps)


def each_path(fn: Callable, paths: Solution) -> PyTree:
    """`fn` of each path's solution."""

    def on_path(path: Solution) -> PyTree:
        value = fn(dataclasses.replace(path, ts=paths.ts))
        if not jax.tree.leaves(value):
            raise ValueError(
                f"`fn` must return arrays, got {value!r}. To read `xc` or `xd` give "
                "`ts`; the state at the end is `xc_final` and `xd_final`."
            )
        return value

    return jax.vmap(on_path)(dataclasses.replace(paths, ts=None))


def checked_status(fn: Callable, paths: Solution) -> Array:
    """The paths' status, failed where an integer or an index in `fn` leaves its range.
    What a path did not reach counts as zero, since `fn` may mask it afterwards."""

    def reached(x: Array) -> Array:
        return jnp.where(x == missing(x.dtype), 0, x) if x.dtype.kind in "iu" else x

    def faults(path: Solution) -> dict:
        return faults_of(lambda x: _at_times(fn, ts, x), path)

    ts, paths = constant((paths.ts, dataclasses.replace(paths, ts=None)))
    could_fail = jax.eval_shape(jax.vmap(faults), paths)
    found = jax.vmap(faults)(jax.tree.map(reached, paths)) if could_fail else {}
    return with_faults(paths.status, found)


def mark_steps(
    fn: Callable[[Solution, Array], PyTree], paths: Solution, drift: Solution
) -> Array:
    """The status of the paths, failed where the parameters carry `fn` over a step.

    `drift` is the derivative of `paths` along the check direction, a fixed mixture of
    all parameters. `fn` takes a path, and the shift along that direction.
    """
    paths, drift = lax.stop_gradient((paths, dataclasses.replace(drift, ts=None)))
    zero = jnp.zeros((), paths.t_final.dtype)

    def search(path: Solution, drift: Solution, turn: Array) -> Array:
        path = dataclasses.replace(path, ts=ts)
        line = line_of(lambda shift: fn(along(path, drift, shift), shift), zero)
        return breaks(line, zero, path.ok, turn)

    ts, paths = paths.ts, dataclasses.replace(paths, ts=None)
    found = jax.vmap(search)(paths, drift, jnp.arange(len(paths.status)))
    return jnp.where(found, int(Status.DISCONTINUOUS_FUNCTION), paths.status)


def status_if_differentiated(fn: Callable, scored: Scored) -> Array:
    """The status of the paths, which `mark_steps` changes only under differentiation.
    Here `fn` may close over parameters of its own."""
    example = _example(scored.paths)
    opened = as_module(fn, example)
    if not (
        is_tracer((opened, scored))
        and read(Choices(), _call, opened, example, marks=(1, 1))[1]
    ):
        return scored.paths.status
    # Compiled code can be reused for the plain `fn`, unless `fn` holds traced values.
    own = opened if is_tracer(opened) else None
    plain = fn if own is None else None

    @jax.custom_jvp
    def status(fn: Any, scored: Scored) -> Array:
        return scored.paths.status

    @own_settings()
    def rule(primals: tuple, tangents: tuple) -> tuple:
        fn, (paths, _, _, drift, _) = primals
        marked = compiled(_mark, outermost=False)(
            plain or fn, ChosenLeaves(tuple(perturbed(tangents[0]))), paths, drift
        )
        return marked, no_tangent(marked)

    status.defjvp(rule, symbolic_zeros=True)
    return status(own, scored)


def _lacks_slope(fn: Callable, paths: Solution) -> Array | None:
    opened = as_module(fn, _example(paths))
    own = eqx.Partial(_at_times, opened if is_tracer(opened) else fn, paths.ts)
    return lacks_slope(own, dataclasses.replace(paths, ts=None))


def _at_times(fn: Callable, ts: Array | None, path: Solution) -> PyTree:
    return fn(dataclasses.replace(path, ts=ts))


def _may_jump(problem: Problem, seed: Seed) -> Array:
    """Whether some rate is above zero at the start."""
    own, signature = for_path(problem, 0), problem.signature
    if signature.n_lags or not signature.n_channels:
        return jnp.array(signature.n_channels > 0)
    xc, xd = own.start.draw(own.system.method, seed[:2])
    xc = signature.xc.split(signature.xc.cast(xc))
    return add_up(own.system.rates(own.t0, xc, signature.xd.split(xd))) > 0


def _mark(fn: Any, own: ChosenLeaves, paths: Solution, drift: Solution) -> Array:
    fn = constant(fn)
    pairs = zip(own.get(fn), direction_weights(len(own.names)), strict=True)
    change = own.alone(fn, [scale_of(x) * float(weight) for x, weight in pairs])
    return mark_steps(lambda path, shift: along(fn, change, shift)(path), paths, drift)


def _call(fn: Callable, path: Solution) -> PyTree:
    return fn(path)


def _example(paths: Solution) -> Solution:
    """One path of the same shapes, for tracing."""
    first = jax.tree.map(
        lambda x: np.zeros(x.shape[1:], x.dtype), dataclasses.replace(paths, ts=None)
    )
    return dataclasses.replace(first, ts=paths.ts)


@entry_point
def expectation(
    fn: Callable[[Solution], PyTree],
    model: PDMP | Any,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    key: PRNGKeyArray,
    n_paths: int | None = None,
    gradient: Differences | Literal["exact"] | None = None,
    throw: bool = True,
    progress: bool = True,
    lanes: int | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The mean of `fn` over the paths of `ensemble`, with an unbiased gradient.

    `jax.grad`, `jax.jvp` and `eqx.filter_grad` of `mean` apply to the parameters of the
    flow, the rates and the jumps, and to the initial state. A gradient that is found to
    be biased raises an error that says why.

    Args:
        fn: Takes one path's `Solution`, and returns an array or a pytree of them.
        model: As for `ensemble`, like the other arguments not listed here.
        gradient: `Differences()` gives a gradient for any model, with a small bias.
            By default it is exact.
    """
    if not callable(fn) or isinstance(fn, PDMP):
        raise TypeError(f"The first argument must be a function of a path, got {fn!r}.")
    check_gradient(gradient)
    job = make_job(model, xc0, xd0, key, n_paths, lanes, options)
    job = as_sample(job, options.get("start"))
    if job.n_paths < 2:
        raise ValueError("`n_paths` must be at least 2 to give a standard error.")
    job = dataclasses.replace(job, fail_fast=throw, progress=progress)
    if isinstance(gradient, Differences):
        estimate, paths = _by_differences(fn, job, gradient.step, throw)
    else:
        scored = scored_paths(job)
        values = each_path(fn, scored.paths)
        status = checked_status(fn, scored.paths)
        scored = scored._replace(paths=dataclasses.replace(scored.paths, status=status))
        status = status_if_differentiated(fn, scored)
        if (is_lost := _lacks_slope(fn, scored.paths)) is not None:
            status = with_faults(status, {Status.GRADIENT_NOT_FINITE: is_lost})
        paths = dataclasses.replace(scored.paths, status=status)
        estimate = average(values, scored.final_score, status)
        if throw or known_value(status) is not None:  # throw=False adds no callback
            _warn_of_few_events(job, values, scored)
    return raise_on_failure(estimate, paths, model) if throw else estimate


def _warn_of_few_events(job: Job, values: PyTree, scored: Scored) -> None:
    n_jumps, status = scored.paths.n_jumps, known_value(scored.paths.status)
    if status is not None and np.any(status):
        return
    if job.problem.starts_at_rest:  # the jumps of the burn-in are not counted
        n_jumps = jnp.ones_like(n_jumps)
    may_jump = np.bool_(False)
    known = known_value(n_jumps)
    if known is None or np.count_nonzero(known) <= HANDFUL:
        problem = constant(hoist(job.problem))
        may_jump = compiled(_may_jump, outermost=False)(problem, job.seed)
    warn_if(rests_on_few(values, n_jumps, may_jump), FEW_IN_MEAN)
    warn_if(scored.misses_jumps, FEW_IN_GRADIENT)


def _by_differences(
    fn: Callable, job: Job, step: float, throw: bool
) -> tuple[Estimate, PathEnds]:
    check_size(job)
    problem = hoist(job.problem)
    blank = as_solution(problem, job.driver.blank(problem, (1,)))
    inputs = as_module(fn, _example(blank)), problem, job.seed
    make_job = job.for_other_inputs()

    def run(inputs: tuple, derivative: Derivative) -> Sample:
        fn, problem, seed = inputs
        # With one kind of jump, the plain loop couples the runs just as closely, and is
        # already compiled.
        if sum(map(problem.system.has, JUMP_METHODS.values())) > 1:
            problem = dataclasses.replace(problem, derivative=derivative)
        _, outputs = run_or_restart(make_job(problem, seed))
        paths = as_solution(problem, outputs)
        paths = dataclasses.replace(paths, status=checked_status(fn, paths))
        means = average(
            each_path(fn, paths), jnp.zeros_like(paths.t_final), paths.status
        )
        values = means.mean, means.stderr, means._group_means
        groups = jax.tree.leaves(means._group_means)
        watched = jnp.hstack([x.reshape(len(x), -1) for x in groups])
        return Sample(values, paths.status, paths.t_final, watched)

    warn = warn_if if throw or not is_traced(inputs) else None
    sample, (bias, _, _) = differenced(run, inputs, step, warn)
    (mean, stderr, groups), status, t, _ = sample
    return Estimate(mean, stderr, status, groups, _bias=bias), PathEnds(status, t)
