"""The loop of a fit: batches in threads, an update, and what to do when one fails."""

import concurrent.futures
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from .._core.path import STIFF
from .._methods.chv import CHV
from .._model.status import SimulationError
from .._ode.solvers import AutoStiff
from .._run.progress import progress_bar
from .._xla.backend import on_cpu
from .._xla.compile import compiled
from .._xla.devices import n_devices
from .._xla.resources import n_threads
from .._xla.settings import for_threads
from .conditions import Experiment
from .course import CAUTION, Course
from .gradient import Batch, is_refused
from .laws.batches import RowBatch
from .laws.rows import Likelihood, RowEstimates, pooled, within_reach
from .laws.scoring import largest_pool, next_move, steps_in_pool
from .objective import Objective, diagnose
from .optimizer import default_pace
from .parameters import Free, Parameters, flat_of, free_of
from .setup import Iterate, Setup, first_state, optimizer_of
from .steady import settled
from .steps import N_GROUPS, find_steps

# A fixed size, so that the result depends on the number of neither cores nor devices.
PATHS_PER_BATCH = 1024
# Looking for steps in `observe` costs about as much as the loss.
_STEPS_BETWEEN_CHECKS = 25
# Finding the steps of differences costs about as much as eight steps of the fit.
_STEPS_BETWEEN_SEARCHES = 100


class Outcome(NamedTuple):
    setup: Setup  # as it has become
    state: Iterate  # the last good one
    stopped: str | None = None  # why that is not the end
    doubt: str | None = None  # why the end may not be the minimum


def descend(setup: Setup, state: Iterate, progress: bool) -> Outcome:
    bar = progress_bar(setup.last - len(state.losses), "step", progress)
    threads, course = thread_pool(), Course()
    previous, is_first = (setup, state), True
    steps: dict[str, float] = {}
    try:
        setup = settled(setup, state.free)
        while len(state.losses) < setup.last:
            is_due = len(state.losses) % _STEPS_BETWEEN_SEARCHES == 0
            if is_due or steps.keys() != set(setup.differenced):
                powers = state.optimizer_state.powers if setup.is_scoring else None
                steps = steps_at(setup, state.free, setup.key, powers)
            outcome = _step(setup, state, steps, threads, is_first)
            is_first = isinstance(outcome, Setup)
            if isinstance(outcome, Setup):
                setup = outcome
                continue
            new, gradient = outcome
            course.note(state.free, new.losses[-1], gradient)
            bar.set_postfix_str(f"loss {new.losses[-1]:.3g}", refresh=False)
            bar.update(len(new.losses) - len(state.losses))
            previous, state = (setup, state), new
            is_default = setup.optimizer is None and not setup.is_scoring
            if is_default and (best := course.way_back()) is not None:
                setup = dataclasses.replace(setup, pace=setup.pace / CAUTION)
                state, steps = Iterate(best, first_state(setup, best), state.losses), {}
            setup = settled(setup, state.free)
    except SimulationError as error:
        if not state.losses:
            raise SimulationError(f"The fit could not start. {error}") from None
        return Outcome(*previous, f"Step {len(state.losses)} failed. {error}")
    except KeyboardInterrupt:
        return Outcome(setup, state, "It was interrupted.")
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        bar.close()
    return Outcome(setup, state, doubt=course.doubt(setup.parameters, state.free))


def steps_at(
    setup: Setup, free: Free, key: PRNGKeyArray, powers: np.ndarray | None = None
) -> dict[str, float]:
    """The step of each parameter that goes by differences."""
    if not setup.differenced:
        return {}
    size = min(setup.n_paths, PATHS_PER_BATCH)
    if setup.has_likelihood:
        powers = np.ones(len(setup.counts)) if powers is None else powers
        batches: list = row_batches(setup, key, 0, N_GROUPS, size, powers)
    else:
        batches = _loss_batches(setup, key, 0, N_GROUPS, size)
    return find_steps(setup, free, batches)


def thread_pool() -> concurrent.futures.ThreadPoolExecutor:
    # Programs that span devices must start in one order on all of them, or they can
    # wait for each other for ever or exchange the wrong batch's paths.
    return concurrent.futures.ThreadPoolExecutor(n_threads() if n_devices() == 1 else 1)


def row_batches(
    setup: Setup,
    key: PRNGKeyArray,
    step: int,
    count: int,
    size: int,
    powers: np.ndarray,
) -> list[RowBatch]:
    """So many batches of this size for each condition."""
    batches = []
    for each in setup.experiments:
        rows, first = each.target, len(batches)
        objective = Objective(
            setup.parameters, each.design, each.loss, (rows.typical,), size
        )
        own, powers = np.split(powers, [len(rows.counts)])
        batches += [
            RowBatch(objective, key, step, first + i, rows, own) for i in range(count)
        ]
    return batches


def _batches(setup: Setup, state: Iterate, n_steps: int) -> list:
    step = len(state.losses)
    count = math.ceil(setup.n_paths / PATHS_PER_BATCH) if on_cpu() else 1
    if setup.is_scoring:
        count += count % 2
        size = math.ceil(setup.n_paths / count)
        powers = state.optimizer_state.powers
        return row_batches(setup, setup.key, step, count * n_steps, size, powers)
    # A likelihood needs all its paths in one mean.
    count = 1 if setup.has_likelihood else count
    return _loss_batches(
        setup, setup.key, step, count, math.ceil(setup.n_paths / count)
    )


def _loss_batches(
    setup: Setup, key: PRNGKeyArray, step: int, count: int, size: int
) -> list[Batch]:
    batches = []
    for each in setup.experiments:
        target = each.target
        if isinstance(each.loss, Likelihood):
            target = (
                target.typical,
                jax.tree.map(lambda *x: np.stack(x), *target.blocks),
            )
        objective = Objective(setup.parameters, each.design, each.loss, target, size)
        first = len(batches)
        batches += [Batch(objective, key, step, first + i) for i in range(count)]
    return batches


def _for_stiff_flow(each: Experiment) -> Experiment:
    options = each.design.options
    method = dataclasses.replace(options["method"] or CHV(), solver=AutoStiff())
    design = dataclasses.replace(each.design, options=options | {"method": method})
    return each._replace(design=design)


def evaluate(
    setup: Setup,
    batches: list,
    run: Callable[[Any], tuple],
    free: Free,
    threads: concurrent.futures.Executor,
    is_first: bool,
) -> Setup | list[tuple]:
    """What `run` gives for each batch, or another setup with which to try again."""
    # The first batch compiles, which threads would each do for themselves.
    alone = int(is_first)
    results = [
        *map(run, batches[:alone]),
        *threads.map(for_threads(run), batches[alone:]),
    ]
    healths = [result[-1] for result in results]
    for batch, health in zip(batches, healths, strict=True):
        if np.any(health.status == STIFF):
            experiments = [_for_stiff_flow(each) for each in setup.experiments]
            return dataclasses.replace(setup, experiments=experiments)
        if setup.gradient is None and is_refused(health):
            refused = batch.refused(jax.device_get(free), setup.differenced)
            names = tuple(sorted({*setup.differenced, *refused}))
            return dataclasses.replace(setup, differenced=names)
    for i, health in enumerate(healths):
        if cause := diagnose(health):
            many = len(setup.experiments)
            where = f"In condition {i * many // len(batches)}: " if many > 1 else ""
            raise SimulationError(where + cause)
    return [result[:-1] for result in results]


def _step(
    setup: Setup,
    state: Iterate,
    differenced: dict[str, float],
    threads: concurrent.futures.Executor,
    is_first: bool,
) -> tuple[Iterate, np.ndarray] | Setup:
    """The next state and the gradient, or another setup with which to try again."""
    step, n_steps = len(state.losses), 1
    if setup.is_scoring:
        steps = setup.last - step, setup.last - setup.first
        n_steps = steps_in_pool(state.optimizer_state, *steps)
    batches = _batches(setup, state, n_steps)
    per_step = len(batches) // len(setup.experiments) // n_steps

    def run(batch: Batch) -> tuple:
        own = batch.number % (per_step * n_steps) // per_step
        check = (step + own) % _STEPS_BETWEEN_CHECKS == 0
        return batch.evaluate(state.free, differenced, check)

    results = evaluate(setup, batches, run, state.free, threads, is_first)
    if isinstance(results, Setup):
        return results
    free, optimizer_state, value, gradient = (
        _by_scoring(setup, state, results)
        if setup.is_scoring
        else _by_optimizer(setup, state, results, differenced)
    )
    _require_finite(_natural(setup.parameters, free), "the new value of `{}`")
    losses = *state.losses, *[float(value)] * n_steps
    return Iterate(free, optimizer_state, losses), gradient


def by_condition(setup: Setup, results: list[tuple]) -> list[list[RowEstimates]]:
    count = len(results) // len(setup.experiments)
    estimates = [result[0] for result in results]
    return [estimates[i : i + count] for i in range(0, len(results), count)]


def joined(setup: Setup, results: list[tuple], chosen: slice) -> RowEstimates:
    """The rows of all conditions, from the chosen batches of each."""
    pairs = zip(setup.experiments, by_condition(setup, results), strict=True)
    parts = [within_reach(each.target, pooled(own[chosen])) for each, own in pairs]
    return RowEstimates(*map(np.concatenate, zip(*parts, strict=True)))


def _by_scoring(setup: Setup, state: Iterate, results: list[tuple]) -> tuple:
    counts = setup.counts
    estimates = [joined(setup, results, x) for x in np.s_[:, ::2, 1::2]]
    whole = estimates[0]
    reached = (whole.logs > -np.inf) & (counts > 0)
    if not reached.any():
        raise SimulationError(
            "No path can give any of the data. Start nearer to them, or use a law "
            "with longer tails."
        )
    gradient = free_of(counts @ whole.scores, state.free)
    _require_finite(gradient, "the gradient for `{}`")
    n_paths = (
        len(results) // len(setup.experiments) * min(setup.n_paths, PATHS_PER_BATCH)
    )
    largest = largest_pool(setup.last - setup.first)
    new = next_move(state.optimizer_state, counts, estimates, n_paths, largest)
    value = -np.average(whole.logs[reached], weights=counts[reached])
    free = free_of(flat_of(state.free) + new.move, state.free)
    return free, new, value, -flat_of(gradient)


def _by_optimizer(
    setup: Setup, state: Iterate, results: list[tuple], differenced: dict[str, float]
) -> tuple:
    step, (values, gradients) = len(state.losses), zip(*results, strict=True)
    sizes = [each.size for each in setup.experiments]
    shares = np.repeat(sizes, len(results) // len(sizes))
    shares /= shares.sum()

    def average(*parts: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(np.tensordot(shares, parts, 1), parts[0].dtype)

    value, gradient = average(*values), jax.tree.map(average, *gradients)
    _require_finite({"the loss": value}, "{}")
    _require_finite(gradient, "the gradient for `{}`")
    pace = setup.pace * default_pace(step - setup.first, setup.last - setup.first)

    def own_pace(name: str) -> np.ndarray:
        """A parameter that needs a short difference needs short moves as much."""
        share = min(differenced.get(name, np.inf) / setup.difference_step, 1)
        return np.array(pace * share if setup.optimizer is None else 1, value.dtype)

    free, optimizer_state = compiled(_update, outermost=False)(
        optimizer_of(setup, state.free),
        state._replace(losses=()),
        (value, gradient),
        {name: own_pace(name) for name in state.free},
    )
    return free, optimizer_state, value, flat_of(gradient)


def _natural(parameters: Parameters, free: Free) -> dict[str, Array]:
    return compiled(Parameters.values, outermost=False)(parameters, free)


def _require_finite(named: dict[str, Any], words: str) -> None:
    for name, value in named.items():
        if not np.isfinite(value).all():
            raise SimulationError(
                f"There is a NaN or inf in {words.format(name)}. Look for a root or a "
                "logarithm at zero, set `bounds`, or lower the learning rate."
            )


def _update(
    optimizer: optax.GradientTransformation,
    state: Iterate,
    estimate: tuple[Any, Free],
    pace: Free,
) -> tuple[Free, Any]:
    value, gradient = estimate
    update = optax.with_extra_args_support(optimizer).update
    try:
        moves, new = update(gradient, state.optimizer_state, state.free, value=value)
    except TypeError as error:
        if "value_fn" not in str(error):
            raise
        raise TypeError(
            "A line search cannot work on a loss that is drawn afresh at each step. "
            "Give the optimiser linesearch=None, or use another."
        ) from error
    free = jax.tree.map(
        lambda x, move, own: jnp.asarray(x + own * move, x.dtype),
        state.free,
        moves,
        pace,
    )
    return free, new
