"""The derivative of a run's outputs, in forward and in reverse mode.

With a few parameters, one run carries a tangent for each and gives the whole Jacobian,
which serves both modes. With more, one run carries a single random tangent, the check
direction, to steer the steps and to find blind spots; forward mode then runs again with
the wanted tangent, and reverse mode replays.
"""

import dataclasses
import functools
import math
import re
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from pdmpjax._compilers.xla.compile import compiled, traced_once
from pdmpjax._compilers.xla.interrupts import interruptible
from pdmpjax._compilers.xla.private import is_traced, linear_map
from pdmpjax._compilers.xla.settings import own_settings
from pdmpjax._engine.core.outputs import Outputs
from pdmpjax._engine.core.parts import constant
from pdmpjax._engine.run.memory import bytes_per_path, require_memory
from pdmpjax._engine.run.run import run_job, run_or_restart
from pdmpjax._engine.run.threads import Job

from .chosen import ChosenLeaves, by_name, no_tangent, perturbed, scale_of
from .hoist import hoist
from .modes import FixedPaths, Mode
from .refusal import SECOND_DERIVATIVE, refuse_derivatives
from .reverse.replay import pull_back
from .tangents import TangentDriver, direction_weights

T = TypeVar("T")

# Beyond this many scalar parameters, a tangent for each costs more than a replay.
_MOST_DIRECTIONS = 8
# Missed jumps are looked for only from this many paths on. The scores of fewer paths
# may all have one sign by chance.
_LEAST_PATHS = 32
# At its peak a gradient holds _TANGENT_COPIES of the outputs with their tangents, and
# _OUTPUT_COPIES of the outputs alone.
_TANGENT_COPIES, _OUTPUT_COPIES = 1, 6


class Differentiated(NamedTuple):
    outputs: Outputs
    # How the float outputs move along the check direction, if they are differentiated.
    drift: Outputs
    # Whether a parameter changes the rate of jumps that no path has made.
    misses_jumps: Array


def run_differentiable(
    job: Job,
    mode: Mode,
    plain: Any = run_job,
    live: PyTree = None,
    *,
    all_at_once: bool = False,
) -> Differentiated:
    """Run the job with the derivative `mode`, or as `plain(job)` if none is taken.

    `live` is shaped like the model. Where it is zero a parameter gets no derivative,
    and so causes no refusal. Changing it does not recompile. With `all_at_once`,
    nothing is replayed.
    """
    arrays, rest = eqx.partition((hoist(job.problem), job.seed, live), eqx.is_array)
    most = math.inf if all_at_once else _MOST_DIRECTIONS
    make_job = job.for_other_inputs()

    def job_for(arrays: tuple) -> Job:
        problem, seed, _ = eqx.combine(arrays, rest)
        return make_job(problem, seed)

    @jax.custom_jvp
    def run(arrays: tuple) -> Differentiated:
        outputs = _with_score(run_or_restart(job_for(arrays), plain)[1], mode)
        return Differentiated(outputs, _no_drift(outputs), _zeros((), np.dtype(bool)))

    @own_settings()
    def rule(primals: tuple, tangents: tuple) -> tuple:
        given = perturbed(tangents[0][0])
        point = refuse_derivatives(primals[0], SECOND_DERIVATIVE)
        return _differentiate(job_for, point, given, mode, most)

    run.defjvp(rule, symbolic_zeros=True)
    return run(arrays)


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Outside `jit`, `jnp.zeros` would compile a program for each shape."""
    if is_traced(()):
        return jnp.zeros(shape, dtype)
    return jax.device_put(np.zeros(shape, dtype))


def _no_drift(outputs: Outputs) -> Outputs:
    return jax.tree.map(lambda x: _zeros(x.shape, x.dtype), _floats(outputs))


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def _with_score(outputs: Outputs, mode: Mode) -> Outputs:
    """Only the tangent of the log-likelihood is used, so its value is set to zero."""
    if not mode.has_score:
        return outputs
    saves, final = outputs.saves, outputs.final
    if saves is not None:
        first = jax.tree.leaves((saves.xc, saves.xd, saves.value))
        shape = first[0].shape[:2] if first else (len(final.t), 0)
        saves = saves._replace(score=_zeros(shape, final.t.dtype))
    state = final.state._replace(score=_zeros(final.t.shape, final.t.dtype))
    return Outputs(saves, outputs.record, final._replace(state=state))


def with_tangents(job: Job, mode: Mode, **driver: Any) -> Job:
    method = job.problem.method._for_derivative()
    problem = dataclasses.replace(job.problem, method=method, derivative=mode)
    driver = {"folds_in": job.driver.folds_in, **driver}
    return dataclasses.replace(job, problem=problem, driver=TangentDriver(**driver))


def _differentiate(
    job_for: Any,
    arrays: tuple,
    given: dict[str, Array],
    mode: Mode,
    most: float,
) -> tuple[Differentiated, ...]:
    job = job_for(arrays)
    for name in given:
        mode.check_argument(re.split(r"\W", name)[0])
    chosen, tangents = ChosenLeaves(tuple(given)), list(given.values())
    parameters = list(map(jnp.asarray, chosen.get(job.problem)))
    if mode.has_score and traced_once(FixedPaths.suits, constant(job.problem), chosen):
        mode = FixedPaths()
    live = {f"system.model.{name}": x for name, x in by_name(arrays[2]).items()}
    few = sum(x.size for x in parameters) <= most
    directions = directions_for(parameters, [live.get(x) for x in chosen.names], few)
    settings = {"chosen": chosen, "n_watched": len(directions[0])}
    first = with_tangents(job, mode, directions=directions, **settings)
    sizes = (
        bytes_per_path(first.driver, first.problem),
        bytes_per_path(job.driver, job.problem),
    )
    require_memory(
        job.n_paths * (_TANGENT_COPIES * sizes[0] + _OUTPUT_COPIES * sizes[1]),
        "That is with its gradient. Lower `n_paths`, shorten `ts`, or use `save`.",
    )
    attempt, (outputs, columns) = run_or_restart(first)
    outputs = _with_score(outputs, mode)
    drift, misses_jumps = _along_check_direction(columns)
    if few:
        moved = along_change(columns, parameters, tangents)
    else:

        def setup(job: Job, directions: list) -> Job:
            job = job.with_problem(attempt.applied(job.problem, may_restart=False))
            return with_tangents(job, mode, directions=directions, **settings)

        moved = _by_rerunning(
            job_for, setup, arrays, directions, tangents, outputs, drift
        )
    drift = eqx.combine(drift, _no_drift(outputs))
    result = Differentiated(outputs, drift, misses_jumps)
    zeros = no_tangent(result)
    return result, zeros._replace(outputs=eqx.combine(moved, zeros.outputs))


# These three are jitted, or each of their operations would compile on its own.
@functools.partial(jax.jit, static_argnums=2)
def directions_for(parameters: list[Array], live: list, each: bool) -> list[Array]:
    """The directions of the tangents, as an array for each leaf: one direction per
    scalar parameter if `each` is true, or else only the check direction."""
    sizes = [x.size for x in parameters]
    size = sum(sizes)
    rows = np.eye(size) if each else direction_weights(size)[None] / math.sqrt(size)
    blocks = np.split(rows, np.cumsum(sizes)[:-1], axis=1)
    return [
        jnp.asarray(block.reshape(len(rows), *x.shape), x.dtype)
        * scale_of(x)
        * (flags is None or flags != 0)
        for block, x, flags in zip(blocks, parameters, live, strict=True)
    ]


@jax.jit
def along_change(columns: T, parameters: list[Array], change: list[Array]) -> T:
    """How the outputs move with this change, given a column for each direction."""
    pairs = zip(change, parameters, strict=True)
    weights = jnp.hstack([jnp.ravel(dx / scale_of(x)) for dx, x in pairs])
    return jax.tree.map(lambda x: x @ weights.astype(x.dtype), columns)


@jax.jit
def _along_check_direction(columns: Outputs) -> tuple[Outputs, Array]:
    """The outputs' tangents along the check direction, and whether jumps are missed.

    A score has the mean zero, but only because the few paths that make a rare jump
    outweigh all the others. So scores that all have one sign, with a mean clearly away
    from zero, suggest that no path has made that jump.
    """
    drift = jax.tree.map(
        lambda x: x @ direction_weights(x.shape[-1]).astype(x.dtype), columns
    )
    scores = columns.final.state.score
    if scores is None or len(scores) < _LEAST_PATHS:
        return drift, jnp.array(False)
    sizes = scores / jnp.abs(scores).max(0)
    is_one_sided = (sizes >= 0).all(0) | (sizes <= 0).all(0)
    is_clear = jnp.abs(sizes.mean(0)) > 5 * sizes.std(0) / math.sqrt(len(sizes))
    return drift, (is_one_sided & is_clear).any()


def _by_rerunning(
    job_for: Any,
    setup: Any,
    arrays: tuple,
    direction: list,
    tangents: list,
    outputs: Outputs,
    drift: Outputs,
) -> Outputs:
    """The outputs' tangents, as a linear map of `tangents` that runs the paths again
    and whose transpose is the replay. The result has the structure of `drift`."""
    final = outputs.final
    work = jnp.maximum(final.n_steps, final.n_jumps + final.n_fictitious)
    fixed, fixed_structure = jax.tree.flatten((arrays, direction, work))
    like, structure = jax.tree.flatten(drift)

    @interruptible
    @own_settings()
    def forward(fixed: list, tangents: list) -> list:
        arrays, direction, _ = fixed_structure.unflatten(fixed)
        both = [
            jnp.concat([p, t[None]]) for p, t in zip(direction, tangents, strict=True)
        ]
        _, columns = run_job(setup(job_for(arrays), directions=both))
        return [column[..., 1] for column in jax.tree.leaves(columns)]

    @interruptible
    @own_settings()
    def backward(fixed: list, cotangents: list) -> list:
        arrays, direction, work = fixed_structure.unflatten(fixed)
        job, weights = (
            setup(job_for(arrays), directions=direction),
            structure.unflatten(cotangents),
        )
        is_eager = not is_traced((fixed, cotangents))
        run = compiled(pull_back, outermost=is_eager)
        gradient = run(job.driver, job.problem, job.seed, work, weights)
        # Ctrl-C can stop the replay only while this function waits for it.
        return jax.block_until_ready(gradient) if is_eager else gradient

    return structure.unflatten(linear_map(forward, backward, fixed, tangents, like))
