"""Reverse mode: run the paths again, a few lanes at a time, and differentiate that.

The cost does not grow with the number of parameters, and the memory is that of one set
of lanes and its checkpoints.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from pdmpjax._compilers.native.call import in_tasks, native_or_xla
from pdmpjax._compilers.xla.backend import is_native, on_cpu
from pdmpjax._compilers.xla.devices import n_devices, on_each_device
from pdmpjax._compilers.xla.private import any_in_batch
from pdmpjax._engine.core import outputs
from pdmpjax._engine.core.draws import Seed
from pdmpjax._engine.core.outputs import Outputs
from pdmpjax._engine.core.parts import add_up, all_finite, select
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.steps import StepPlan, Trial
from pdmpjax._engine.gradients.tangents import Dual, TangentDriver, concluded, moving
from pdmpjax._engine.ode import clocks, control
from pdmpjax._engine.run import lanes
from pdmpjax._engine.run.lanes import Indices, each_lane
from pdmpjax._engine.run.start import start
from pdmpjax._engine.run.width import default_lanes

from .tape import LEAST_TAPED, backwards

# Each lane has a tape, and fewer lanes leave it room for more states.
_MOST_CPU_LANES, _MOST_GPU_LANES = 128, 2**13
# A turn replays one set of lanes. The turns are dealt out among at most this many
# tasks, whatever the number of cores, so the gradient is always summed in one order.
_MOST_TASKS = 256


def pull_back(
    driver: TangentDriver, problem: Problem, seed: Seed, work: Array, weights: Outputs
) -> list[Array]:
    """The gradient of the weighted sum of the outputs, in the driver's leaves.

    `work` is about how many passes each path takes.
    """
    replay = functools.partial(_replay, driver, problem, seed, work, weights)
    if on_cpu():
        return native_or_xla(replay, lambda _: replay())
    return replay()  # the tape of a path is too large for a thread of a GPU


def _replay(
    driver: TangentDriver, problem: Problem, seed: Seed, work: Array, weights: Outputs
) -> list[Array]:
    n_paths = len(work)
    most = _MOST_CPU_LANES if on_cpu() else _MOST_GPU_LANES
    n_lanes = min(
        default_lanes(driver, problem, n_paths, 2 * LEAST_TAPED), most, n_paths
    )
    needed = (
        sum(jnp.any(w.reshape(n_paths, -1) != 0, 1) for w in jax.tree.leaves(weights))
        > 0
    )
    # Paths of like length share the lanes, so that few wait for the longest.
    order = jnp.argsort(jnp.where(needed, -1 - work, 0)).astype(jnp.int32)
    order = jnp.pad(order, (0, -n_paths % n_lanes), constant_values=n_paths)
    turns = (jnp.sum(needed) + n_lanes - 1) // n_lanes
    shared = driver, problem, seed, order.reshape(-1, n_lanes), turns, weights
    if n_paths == 1:
        return _own_turns(1, 0, *shared)
    n_turns = -(-len(order) // (n_lanes * n_devices()))
    n_tasks = min(_MOST_TASKS, n_turns) if is_native() else 1
    own_turns = functools.partial(_own_turns, n_tasks * n_devices())

    def on_device(device: Any, *shared: PyTree) -> list[Array]:
        firsts = device * n_tasks + jnp.arange(n_tasks, dtype=jnp.int32)
        if n_tasks == 1:
            return [x[None] for x in own_turns(firsts[0], *shared)]
        return in_tasks(lambda first: own_turns(first, *shared), firsts)

    return [shares.sum(0) for shares in on_each_device(on_device, *shared)]


def _own_turns(
    stride: int,
    first: Any,
    driver: TangentDriver,
    problem: Problem,
    seed: Seed,
    order: Array,
    turns: Array,
    weights: Outputs,
) -> list[Array]:
    parameters = driver.chosen.get(problem)

    def add_lanes(turn: Array, total: list[Array]) -> list[Array]:
        rows = order[turn * stride + first]
        own = functools.partial(
            _gradient, parameters, driver, problem, seed, weights, len(rows)
        )
        gradient = lanes.over_lanes(own, rows)
        if is_native():  # each lane has its own gradient
            gradient = [x.sum(0) for x in gradient]
        return jax.tree.map(jnp.add, total, gradient)

    count = (turns - first + stride - 1) // stride
    return lax.fori_loop(0, count, add_lanes, [jnp.zeros_like(x) for x in parameters])


def _gradient(
    parameters: list[Array],
    driver: TangentDriver,
    fixed: Problem,
    seed: Seed,
    weights: Outputs,
    n_lanes: int,
    rows: Indices,
) -> list[Array]:
    """The gradient from the paths `rows`. A row past the last path repeats that path,
    with no weight."""
    index = jnp.minimum(rows, len(weights.final.t) - 1)

    def pull(fn: Callable, paths: Any, carry: tuple) -> tuple:
        """Carry the cotangents back through `fn`, which also gives weighted outputs."""

        def apply(parameters: list[Array], varied: PyTree) -> tuple:
            problem = driver.chosen.put(fixed, parameters)
            after, total = fn(problem, eqx.combine(varied, paths))
            return moving(fixed, after), total + jnp.zeros((), fixed.signature.dtype)

        (_, total), transpose = jax.vjp(apply, parameters, moving(fixed, paths))
        gradient, cotangent = transpose((carry[1], jnp.ones_like(total)))
        return jax.tree.map(jnp.add, carry[0], gradient), cotangent

    def advance(state: Dual) -> Dual:
        # The first run's steps depended on its check direction, so carry the same one.
        return driver.finish(fixed, index, driver.advance(fixed, index, state)[0])[0]

    def at_end(state: Dual) -> tuple:
        def finals(problem: Problem, paths: Path) -> tuple:
            final = each_lane(outputs.final_state, problem, index, paths)
            return None, _weigh(weights.final, (rows,), final)

        return pull(
            finals, state.value, ([jnp.zeros_like(x) for x in parameters], None)
        )

    def back(state: Dual, carry: tuple) -> tuple:
        tried, error = driver.begin_pass(fixed, index, state)
        one_pass = functools.partial(_pass, index, rows, weights, tried.value[2], error)
        return pull(one_pass, state.value, carry)

    first = lanes.start_lanes(driver, fixed, seed, index)
    carry = backwards(
        lambda x: any_in_batch(jnp.any(x.value.status < 0)),
        advance,
        first,
        at_end,
        back,
        n_copies=n_lanes // rows.size,
    )
    seeds = first.value.seed
    return pull(
        lambda problem, seeds: (each_lane(start, problem, index, seeds), 0),
        seeds,
        carry,
    )[0]


def _pass(
    index: Indices,
    rows: Indices,
    weights: Outputs,
    trial: Trial | None,
    error: Array | None,
    problem: Problem,
    paths: Path,
) -> tuple[Path, Any]:
    """One pass, whose step is known to give `trial`, and its weighted outputs."""
    plan = None
    if trial is not None:
        paths, plan = each_lane(clocks.plan_step, problem, index, paths)
        trial = _attempt((problem, paths, plan), index, trial)
    paths, made = each_lane(_end_pass, problem, index, paths, plan, trial, error)
    saves = _weigh(weights.saves, (rows, made.save_index), made.saved)
    return paths, saves + _weigh(weights.record, (rows, made.record_index), made.record)


def _end_pass(
    problem: Problem, path: Path, plan: StepPlan | None, trial: Trial | None, error: Any
) -> Any:
    if trial is not None:
        # The step is rejected all the same, but its NaN stays out of the gradient.
        finite = all_finite(jax.tree.leaves(trial))
        xc = select(finite, trial.end.xc, path.xc)
        trial = trial._replace(end=trial.end._replace(xc=xc))
        error = jnp.where(finite, error, jnp.nan)
    return concluded(problem, path, plan, trial, error)[1:]


def _weigh(weights: Any, at: tuple, values: Any) -> Any:
    if weights is None or at[-1] is None:
        return 0.0

    def product(weight: Array, value: Array) -> Array:
        weight = weight.at[at].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        return jnp.sum(weight * jnp.where(weight == 0, 0, value))

    products = jax.tree.map(
        lambda x, y: None if x is None or not x.size else product(x, y),
        weights,
        values,
        is_leaf=lambda x: x is None,
    )
    return sum(jax.tree.leaves(products))


@eqx.filter_custom_vjp
def _attempt(inputs: tuple, index: Indices, trial: Trial) -> Trial:
    """The `trial` that `control.attempt` gave for these inputs."""
    return trial


@_attempt.def_fwd
def _attempt_forward(
    perturbed: Any, inputs: tuple, index: Indices, trial: Trial | None
) -> Any:
    return trial, None


@_attempt.def_bwd
def _attempt_backward(
    _: None,
    cotangent: Any,
    perturbed: Any,
    inputs: tuple,
    index: Indices,
    trial: Trial | None,
) -> Any:
    """Rejected steps and idle lanes may hold NaN, which a zero cotangent does not
    cancel. So where lanes share a gradient, a lane whose cotangent is zero redoes the
    step of a lane whose cotangent is not."""
    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(trial, eqx.is_inexact_array))
    cotangent = eqx.combine(cotangent, zeros)

    def is_felt(cotangent: Any) -> Array:
        return jnp.asarray(add_up(x != 0 for x in jax.tree.leaves(cotangent)) > 0)

    counts, source = (jax.vmap(is_felt) if index.ndim else is_felt)(cotangent), ()
    if index.ndim:
        source = jnp.where(counts, jnp.arange(len(index)), jnp.argmax(counts))

    def attempt(varied: PyTree) -> Any:
        problem, *own = eqx.combine(varied, inputs)
        own = jax.tree.map(lambda x: x[source], own)
        tried = each_lane(control.attempt, problem, index[source], *own)
        return eqx.filter(tried, eqx.is_inexact_array)

    (gradient,) = jax.vjp(attempt, eqx.filter(inputs, perturbed))[1](cotangent)
    return jax.tree.map(lambda x: jnp.where(counts.any(), x, 0), gradient)
