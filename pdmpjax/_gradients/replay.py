"""Reverse mode: run the paths again, a few lanes at a time, and differentiate that.

The cost does not grow with the number of parameters, and the memory is that of one set
of lanes and its checkpoints.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._internals import checkpointed_while
from .._loops import lanes
from .._loops.devices import n_devices, on_each_device
from .._loops.lanes import Indices, each_lane
from .._path import clocks, control, events, failures, outputs
from .._path.draws import Seed
from .._path.outputs import Outputs
from .._path.parts import add_up, all_finite, select
from .._path.problem import Path, Problem
from .._path.start import start
from .tangents import Dual, TangentKernel, flowed, with_leaves

_MOST_LANES = {"cpu": 128, "other": 2**13}
_CHECKPOINT_BYTES = 2**26
_CHECKPOINTS = (8, 512)


def pull_back(
    kernel: TangentKernel, problem: Problem, seed: Seed, work: Array, weights: Outputs
) -> list[Array]:
    """The gradient of the outputs, summed with `weights`, in the kernel's chosen leaves.

    `work` is about how many passes each path takes.
    """
    n_paths = len(work)
    most = _MOST_LANES["cpu" if jax.default_backend() == "cpu" else "other"]
    n_lanes = min(lanes.default_lanes(problem, n_paths), most, n_paths)
    needed = (
        sum(jnp.any(w.reshape(n_paths, -1) != 0, 1) for w in jax.tree.leaves(weights))
        > 0
    )
    # Paths of like length share the lanes, so that few wait for the longest.
    order = jnp.argsort(jnp.where(needed, -1 - work, 0)).astype(jnp.int32)
    order = jnp.pad(order, (0, -n_paths % n_lanes), constant_values=n_paths)
    turns = (needed.sum() + n_lanes - 1) // n_lanes
    shared = kernel, problem, seed, order.reshape(-1, n_lanes), turns, weights
    if n_paths == 1:
        return [x[0] for x in _own_turns(1, 0, *shared)]
    shares = on_each_device(functools.partial(_own_turns, n_devices()), *shared)
    return [share.sum(0) for share in shares]


def _own_turns(
    stride: int,
    device: Any,
    kernel: TangentKernel,
    problem: Problem,
    seed: Seed,
    order: Array,
    turns: Array,
    weights: Outputs,
) -> list[Array]:
    leaves = jax.tree.leaves(problem)
    parameters = [leaves[i] for i in kernel.chosen]

    def add_lanes(turn: Array, total: list[Array]) -> list[Array]:
        rows = order[turn * stride + device]
        gradient = jax.grad(_weighted_sum)(
            parameters, kernel, problem, seed, rows, weights
        )
        return jax.tree.map(jnp.add, total, gradient)

    count = (turns - device + stride - 1) // stride
    total = lax.fori_loop(0, count, add_lanes, [jnp.zeros_like(x) for x in parameters])
    return [x[None] for x in total]


def _weighted_sum(
    parameters: list[Array],
    kernel: TangentKernel,
    fixed: Problem,
    seed: Seed,
    rows: Indices,
    weights: Outputs,
) -> Array:
    """`rows` past the last path repeat it, with no weight."""
    problem = with_leaves(fixed, kernel.chosen, parameters)
    index = jnp.minimum(rows, len(weights.final.t) - 1)

    def one_pass(state: tuple[Path, Any, Array]) -> tuple[Path, Any, Array]:
        paths, probe, total = state
        # The primal run's steps depended on its probe, so carry the same one.
        probed = lax.stop_gradient(Dual(paths, probe))
        tried, error = kernel.begin_pass(fixed, index, probed)
        probe = kernel.conclude(fixed, index, probed, tried, error)[0].tangent
        plan = trial = None
        if error is not None:
            paths, plan = each_lane(clocks.plan_step, problem, index, paths)
            trial = _attempt((problem, paths, plan), index, tried.value[2])
        paths, made = each_lane(_end_pass, problem, index, paths, plan, trial, error)
        total += _weigh(weights.saves, (rows, made.save_index), made.saved)
        total += _weigh(weights.record, (rows, made.record_index), made.record)
        return paths, probe, total

    first = lanes.start_lanes(kernel, fixed, seed, index)
    paths = each_lane(start, problem, index, first.value.seed)
    state = paths, first.tangent, jnp.zeros((), problem.signature.dtype)
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    checkpoints = min(max(_CHECKPOINT_BYTES // size, _CHECKPOINTS[0]), _CHECKPOINTS[1])
    paths, _, total = checkpointed_while(
        lambda state: jnp.any(state[0].status < 0), one_pass, state, checkpoints
    )
    final = each_lane(outputs.final_state, problem, index, paths)
    return total + _weigh(weights.final, (rows,), final)


def _end_pass(problem: Problem, path: Path, plan: Any, trial: Any, error: Any) -> Any:
    if trial is not None:
        # The step is rejected all the same, but its NaN stays out of the gradient.
        finite = all_finite(jax.tree.leaves(trial))
        xc = select(finite, trial.end.xc, path.xc)
        trial = trial._replace(end=trial.end._replace(xc=xc))
        error = jnp.where(finite, error, jnp.nan)
    path, rows = events.settle(problem, flowed(problem, path, plan, trial, error))
    return failures.inspect(problem, path), rows


def _weigh(weights: Any, at: tuple, values: Any) -> Any:
    if weights is None or at[-1] is None:
        return 0.0

    def product(weight: Array, value: Array) -> Array:
        weight = weight.at[at].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        return jnp.sum(weight * jnp.where(weight == 0, 0, value))

    floats = jax.tree.leaves(eqx.filter(values, eqx.is_inexact_array))
    pairs = zip(jax.tree.leaves(weights), floats, strict=True)
    return sum(product(weight, value) for weight, value in pairs if weight.size)


@eqx.filter_custom_vjp
def _attempt(inputs: tuple, index: Indices, trial: control.Trial) -> control.Trial:
    """The `trial` that `control.attempt` gave for these inputs."""
    return trial


@_attempt.def_fwd
def _attempt_forward(perturbed: Any, inputs: tuple, index: Indices, trial: Any) -> Any:
    return trial, None


@_attempt.def_bwd
def _attempt_backward(
    _: None, cotangent: Any, perturbed: Any, inputs: tuple, index: Indices, trial: Any
) -> Any:
    """Rejected steps and idle lanes may hold NaN, which a zero cotangent does not
    cancel. So they redo the step of a lane that counts."""
    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(trial, eqx.is_inexact_array))
    cotangent = eqx.combine(cotangent, zeros)
    counts = jax.vmap(lambda ct: add_up(x != 0 for x in jax.tree.leaves(ct)) > 0)(
        cotangent
    )
    source = jnp.where(counts, jnp.arange(len(index)), jnp.argmax(counts))

    def attempt(varied: Any) -> Any:
        problem, *own = eqx.combine(varied, inputs)
        own = jax.tree.map(lambda x: x[source], own)
        tried = each_lane(control.attempt, problem, index[source], *own)
        return eqx.filter(tried, eqx.is_inexact_array)

    (gradient,) = jax.vjp(attempt, eqx.filter(inputs, perturbed))[1](cotangent)
    return jax.tree.map(lambda x: jnp.where(counts.any(), x, 0), gradient)
