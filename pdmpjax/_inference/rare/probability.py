"""The entry point for rare events."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from pdmpjax._api import checks
from pdmpjax._api.arguments import (
    OMITTED,
    checked_function,
    make_problem,
    run_options,
    with_model,
)
from pdmpjax._api.estimate import Estimate
from pdmpjax._api.few_events import warn_if
from pdmpjax._api.guards import raise_if
from pdmpjax._api.resuming import Earlier
from pdmpjax._api.steady.rest import rested
from pdmpjax._compilers.trace.reuse import refresh
from pdmpjax._compilers.trace.walk import depends_on_first
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.private import is_tracer, known_value
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.draws import Seed, seed_of
from pdmpjax._engine.core.parts import Scalar
from pdmpjax._engine.core.problem import Derivative, Method, Problem
from pdmpjax._engine.gradients.differences import (
    Differences,
    Sample,
    check_gradient,
    differenced,
)
from pdmpjax._engine.methods.thinning import Thinning
from pdmpjax._engine.run.describe import example_arguments
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.memory import bytes_per_path, require_memory
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.faults import OUT_OF_RANGE
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import ByPath, for_path
from pdmpjax._model.solution import Solution, explain
from pdmpjax._model.status import USE_FLOAT64, SimulationError, Status
from pdmpjax._model.structure import has_users_code, remedies_of

from .estimation import (
    Totals,
    differentiable,
    examples,
    job_for,
    summed,
    without_derivative,
)
from .guide import Guide
from .plan import BLOCK, SamplingPlan, make_plan
from .stages import SIZE, Stages, steered
from .watched import ScoredModel, Steering, score_of

_SAVES = 201
# A model with more channels than this gets no guide. A guide's tables take 1 MB for
# each channel, and the time to solve for them grows with the channels too.
_MOST_GUIDED = 128
# A relative error above this gets a warning: a few large weights then decide the error.
_DOUBTFUL = 0.2
_DOUBT = (
    "The probability rests on few paths, so its standard error may be too small. Raise "
    "`n_paths`, or give a `score` that rises steadily on the way to the event."
)


class Probability(Estimate):
    """What `probability` adds to an `Estimate`. Its docstring describes these."""

    paths: Solution | None = None
    n_paths: Any = None
    highest: Any = None
    levels: Any = None
    factors: Any = None

    def __repr__(self) -> str:
        if is_tracer(self) or np.ndim(self.mean):
            return eqx.tree_pformat(self)
        count = int(np.isfinite(self.levels).sum()) + 1
        ways = [f"split at {count} levels"] * (count > 1)
        ways += ["at other rates"] * bool(np.any(np.asarray(self.factors) != 1))
        how = " or ".join(ways) or "as they are"
        return (
            f"Estimate: {self.mean:.4g} ± {self.stderr:.2g}, from "
            f"{int(self.n_paths):,} paths {how}"
        )


@entry_point
def probability(
    model: PDMP,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    key: PRNGKeyArray,
    score: Callable | str,
    level: ArrayLike,
    t1: ArrayLike,
    n_paths: int | None = None,
    n_examples: int = 0,
    ts: npt.ArrayLike | None = None,
    gradient: Differences | Literal["exact"] | None = None,
    t0: ArrayLike = 0.0,
    start: Earlier | None = None,
    method: Method | None = None,
    max_jumps: int | None = None,
    max_pending: int = 256,
    max_history: int = 1024,
    throw: bool = True,
    progress: bool = True,
) -> Estimate:
    """The chance that `score` rises to `level` by `t1`, however small it is.

    A trial finds levels at which to copy paths, and factors on the rates. Fresh paths
    then give an unbiased estimate. `jax.grad` of its `mean` is the sensitivity, and
    `estimate_gradient` gives the error of that. If the event cannot be reached, it
    raises a `SimulationError` that says how far the paths got.

    Beside those of any `Estimate`, the result has the fields `paths`, `n_paths`, the
    `highest` score seen, and the `levels` and `factors` that were used.

    Args:
        model: As for `simulate`, like the other arguments not listed here.
        score: `score(t, xc, xd)` gives a number, or this names an observable. For an
            event in which something falls, give its negative.
        level: The event is that the score is at least this, at any moment.
        n_paths: How many paths start, after the trial. Default: enough for an error of
            3%, or of 7% if that would take more than some seven seconds.
        n_examples: How many paths that reached the event to return, as `paths`. They
            follow the model's law given the event, end there, and may share their past.
        ts: The times at which those are saved. Default: 201 from the start to `t1`.
        gradient: `Differences()` gives one also for parameters that move the score
            itself, such as a flow's or a jump's size. By default those are refused.
        throw: With `False`, the estimate is NaN in place of an error.
    """
    check_gradient(gradient)
    seed = seed_of(checks.random_key(key))
    n_examples = checks.count("n_examples", n_examples, 0, SIZE)
    if ts is not None and not n_examples:
        raise TypeError("`ts` are the times of the examples, so give `n_examples` too.")
    options = run_options(t0, start, method, max_jumps, max_pending, max_history)
    if isinstance(method, Thinning):
        raise TypeError(
            "px.probability weighs paths by the integrals of their rates, which "
            "thinning does not compute. Leave `method` out, or give px.CHV()."
        )
    _refuse_sweeps((model, xc0, xd0))
    stated = functools.partial(make_problem, model, xc0, xd0, SIZE, t1=t1, **options)
    plain = stated()
    problem = _watching(plain, score, level, seed)
    require_memory(
        8 * SIZE * bytes_per_path(Driver(), problem),
        "Lower `max_history` and `max_pending`.",
    )
    rise = without_derivative(compiled(_rise, outermost=False), problem, seed)
    problem = steered(
        problem, for_path(problem.system.model, 0).steering._replace(rise=rise)
    )
    plan = without_derivative(
        lambda *x: make_plan(Stages(job_for(*x)), x[1]), problem, seed
    )
    if n_paths is not None:
        count = checks.count("n_paths", n_paths, 1)
        plan = plan._replace(
            n_blocks=(plan.n_blocks > 0) * jnp.int32(math.ceil(count / BLOCK / SIZE))
        )
    if isinstance(gradient, Differences):
        sums, bias = _by_differences(
            problem, seed, plan, gradient.step, progress, throw
        )
    else:
        sums, bias = differentiable(problem, seed, plan, progress), None
    result, log_mean = compiled(_estimate, outermost=False)(sums, plan, bias)
    if throw:
        wanted = for_path(problem.system.model, 0).level
        facts = (
            result.status[0],
            sums.trouble.t,
            result.highest,
            wanted,
            problem.t1,
            log_mean,
        )
        why = functools.partial(_why, remedies_of(model))
        result = raise_if(result, result.status[0] != 0, why, *facts)
    if throw or known_value(result.mean) is not None:
        warn_if(result.stderr > _DOUBTFUL * result.mean, _DOUBT)
    if not n_examples:
        return result
    saves = _default_saves(plain) if ts is None else stated(ts=ts).ts
    saved = dataclasses.replace(problem, ts=saves)
    require_memory(6 * SIZE * bytes_per_path(Driver(), saved), "Shorten `ts`.")
    paths = without_derivative(examples, saved, seed, plan, n_examples)
    return dataclasses.replace(result, paths=paths)


def _default_saves(plain: Problem) -> Array:
    pause = getattr(plain.start.pause, "values", plain.start.pause)
    first = plain.t0 if pause is None else pause.t.max()
    return jnp.minimum(jnp.linspace(first, plain.t1, _SAVES), plain.t1)


def _refuse_sweeps(tree: PyTree) -> None:
    parts = jax.tree.leaves(tree, lambda x: isinstance(x, ByPath))
    if any(isinstance(x, ByPath) for x in parts):
        raise TypeError(
            "The paths are copied, so they must share one model. Call px.probability "
            "for each value, or make the value a part of a random initial state."
        )


def _watching(problem: Problem, score: Any, level: Any, seed: Seed) -> Problem:
    """The same problem, with its model wrapped in a `ScoredModel`."""
    model, signature = problem.system.model, problem.signature
    _refuse_sweeps(model)  # a filter as `start` may have brought covariates
    t, xc, xd = example_arguments(signature)["ends"]
    if isinstance(score, str):
        named = getattr(model, "observables", None)
        known = {} if named is None else jax.eval_shape(named, t, xc, xd)
        if score not in known:
            raise ValueError(
                f"`score` names {score!r}, but the observables are {list(known)}."
            )
        value = known[score]
        if has_users_code(model):
            refresh("`observables`", operator.call, named, t, xc, xd)
    else:
        score = checked_function("score", score, t=t, xc=xc, xd=xd)
        value = eqx.filter_eval_shape(score, t, xc, xd)
    if not (np.isscalar(value) or getattr(value, "size", None) == 1):
        raise ValueError(
            f"`score` must give one number, got {eqx.tree_pformat(value)}."
        )
    level = checks.real("level", level, 0)
    if not is_tracer(level) and np.isinf(level):
        raise ValueError(f"`level` must be finite, got {level}.")
    is_whole = np.issubdtype(jnp.result_type(value), np.integer)
    is_rounded = is_whole and signature.dtype == np.float32
    if is_rounded and not is_tracer(level) and abs(level) >= 2**24:
        raise SimulationError(
            f"PRECISION: float32 cannot tell a score of {level:.0f} from the next "
            "whole number. Subtract the start from the score and the level, or "
            f"{USE_FLOAT64}."
        )
    drifts = depends_on_first(
        lambda at: score_of(score, model, at[0], at[1], xd), (t, xc)
    )
    dtype, count = signature.dtype, signature.n_channels
    far, ones, zero, one = (
        checks.cast(np.array(x), dtype) for x in (np.inf, np.ones(count), 0, 1)
    )
    guide = Guide.none(count, dtype) if 0 < count <= _MOST_GUIDED else None
    plain = Steering(far, jax.device_put(np.True_), ones, far, zero, one, guide)
    level, has_burn_in = checks.cast(level, dtype), problem.starts_at_rest
    scored = ScoredModel(model, score, level, plain, drifts, has_burn_in)
    problem = rested(Job(Driver(), problem, seed, SIZE, None)).problem
    problem = dataclasses.replace(problem, starts_at_rest=False)
    return with_model(problem, scored)


def _rise(problem: Problem, seed: Seed) -> Scalar:
    """How far the score is from the level at the usual start, or 1 if it is there."""
    model: Any = problem.system.model
    starts = Stages(job_for(problem, seed)).begin(seed).final.state
    scores = jax.vmap(model._score, (None, 0, 0))(problem.t1, *starts[:2])
    rise = jnp.abs(model.level - jnp.median(scores))
    return jnp.where((rise > 0) & (rise < jnp.inf), rise, 1)


def _by_differences(
    problem: Problem,
    seed: Seed,
    plan: SamplingPlan,
    step: float,
    progress: bool,
    throw: bool,
) -> tuple[Totals, Scalar]:
    def run(inputs: tuple, _: Derivative) -> Sample:
        found = summed(job_for(*inputs[:2]), inputs[2], progress)
        status, t = (x[None] for x in found.trouble)
        return Sample(found.groups, status, t, found.groups[:, None])

    sample, bias = differenced(
        run, (problem, seed, plan), step, warn_if if throw else None
    )
    trouble = plan.trouble._make((sample.status[0], sample.t_final[0]))
    return Totals(
        BLOCK * plan.n_blocks, sample.values, None, plan.highest, trouble
    ), bias.mean()


def _estimate(
    sums: Totals, plan: SamplingPlan, bias: Scalar | None
) -> tuple[Probability, Scalar]:
    """The `Probability` from the totals, and the logarithm of its mean."""
    n_paths, mean = sums.n_rounds * SIZE, sums.groups.mean()
    log_mean = jax.lax.stop_gradient(plan.log_mean + jnp.log(mean))
    is_tiny = log_mean < np.log(1e3 * jnp.finfo(mean.dtype).tiny)
    status = jnp.where(is_tiny, int(Status.PRECISION), 0)
    # The sum overflows if the trial's own paths had next to no weight.
    is_lost = ~((mean > 0) & (mean < jnp.inf)) | jnp.isnan(sums.highest)
    status = jnp.where(is_lost, int(Status.NOT_REACHED), status)
    status = jnp.where(sums.trouble.status != 0, sums.trouble.status, status)
    unit = jnp.where(status == 0, jnp.exp(plan.log_mean), jnp.nan)
    spread = jax.lax.stop_gradient(sums.groups).std(ddof=1) / len(sums.groups) ** 0.5
    # If all paths arrive the spread is zero, though 1 in `n_paths` might still miss.
    stderr = jnp.maximum(spread, jax.lax.stop_gradient(mean) / n_paths)
    result = Probability(
        unit * mean,
        unit * stderr,
        jnp.full(SIZE, status, jnp.int32),
        unit * sums.groups,
        _bias=None if bias is None else unit * bias,
        n_paths=n_paths,
        highest=sums.highest,
        levels=plan.tuning.levels,
        factors=plan.factors,
    )
    return result, log_mean


def _why(remedies: dict[Status, str], *facts: Float[np.ndarray, "..."]) -> str:
    first = np.argmax(np.ravel(facts[0]) != 0)
    status, t, highest, level, t1, log_mean = (
        np.ravel(x)[first] for x in np.broadcast_arrays(*facts)
    )
    if status == Status.NOT_REACHED and np.isnan(highest):
        return f"`score` gave NaN. Check it for log(0) or 0/0. {OUT_OF_RANGE}"
    if status == Status.NOT_REACHED and highest >= level:
        return (
            f"Some paths reached {level:g}, but too few of any weight to give an "
            "estimate. That happens when the event needs a rare draw within a jump, "
            "such as a huge size. Make that draw a channel with a rate of its own."
        )
    if status == Status.NOT_REACHED:
        return (
            f"The score did not reach {level:g} by t = {t1:g}: the highest that any "
            f"path got was {highest:.6g}. {Status.NOT_REACHED.message}"
        )
    if status == Status.PRECISION and -np.inf < log_mean < np.log(
        1e3 * np.finfo(t.dtype).tiny
    ):
        power = log_mean / np.log(10)
        size = f"the probability is about 1e{power:.0f}"
        return f"PRECISION: {size}. To hold it, {USE_FLOAT64}."
    hint = " Here that function is `score`." * bool(
        status == Status.DISCONTINUOUS_FUNCTION
    )
    return explain(status, t, remedies) + hint
