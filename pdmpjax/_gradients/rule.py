"""The derivative of a run's outputs, in forward and in reverse mode.

With a few parameters, one run carries a tangent for each and gives the whole Jacobian,
which serves both modes. With more, one run carries a single random tangent, the probe,
to steer the steps and to find blind spots; forward mode then runs again with the wanted
tangent, and reverse mode replays.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._internals import linear_map
from .._loops.compile import compiled, is_traced
from .._loops.run import run_job
from .._loops.threads import Job
from .._methods.chv import CHV
from .._path.outputs import Outputs
from .._path.problem import Method, Problem
from .hoist import hoist
from .refusal import SECOND_DERIVATIVE, refuse_derivatives
from .replay import pull_back
from .tangents import TangentKernel

_MOST_DIRECTIONS = 8


class Differentiated(NamedTuple):
    outputs: Outputs
    # How the float outputs move along the probe. Zero unless being differentiated.
    drift: Outputs


def run_differentiable(
    job: Job, derivative: Any, plain: Any = run_job
) -> Differentiated:
    """`plain(job)` gives the outputs when no derivative is asked for."""
    problem = hoist(job.problem)
    leaves, treedef = jax.tree.flatten((problem, job.seed))
    arrays, rest = eqx.partition(leaves, eqx.is_array)

    def job_for(arrays: list) -> Job:
        problem, seed = treedef.unflatten(eqx.combine(arrays, rest))
        return dataclasses.replace(job, problem=problem, seed=seed)

    @jax.custom_jvp
    def run(arrays: list) -> Differentiated:
        outputs = _with_score(plain(job_for(arrays)), derivative)
        return Differentiated(outputs, jax.tree.map(jnp.zeros_like, _floats(outputs)))

    def rule(primals: tuple, tangents: tuple) -> tuple:
        given = {
            i: jnp.asarray(tangent)
            for i, tangent in enumerate(tangents[0])
            if not isinstance(tangent, SymbolicZero | None)
            and jax.typeof(tangent).dtype != jax.dtypes.float0
        }
        point = refuse_derivatives(primals[0], SECOND_DERIVATIVE)
        return _differentiate(job_for, point, given, derivative)

    run.defjvp(rule, symbolic_zeros=True)
    # The rule must not close over a tracer.
    job = dataclasses.replace(job, problem=None, seed=None)
    return run(arrays)


def _floats(tree: Any) -> Any:
    return eqx.filter(tree, eqx.is_inexact_array)


def _with_score(outputs: Outputs, derivative: str) -> Outputs:
    """Only the tangent of the log-likelihood is used, so its value is set to zero."""
    if derivative != "score":
        return outputs
    saves, final = outputs.saves, outputs.final
    if saves is not None:
        first = jax.tree.leaves((saves.xc, saves.xd))
        shape = first[0].shape[:2] if first else (len(final.t), 0)
        saves = saves._replace(log_likelihood=jnp.zeros(shape, final.t.dtype))
    state = final.state._replace(log_likelihood=jnp.zeros_like(final.t))
    return Outputs(saves, outputs.record, final._replace(state=state))


def _for_derivative(job: Job, derivative: Any, **kernel: Any) -> Job:
    method = job.problem.method
    if method._locates_events:  # CHV finds the same jumps on the same draws
        settings = {f.name: getattr(method, f.name) for f in dataclasses.fields(Method)}
        method = CHV(**settings)  # with the same leaves, so that `chosen` still holds
    problem = dataclasses.replace(job.problem, method=method, derivative=derivative)
    kernel = {"folds_in": job.kernel.folds_in, **kernel}
    return dataclasses.replace(job, problem=problem, kernel=TangentKernel(**kernel))


def _differentiate(
    job_for: Any, arrays: list, given: dict[int, Array], derivative: str
) -> tuple:
    job = job_for(arrays)
    chosen = _chosen(job.problem, given, derivative)
    tangents = [given[i] for i in chosen]
    # Directions in proportion to the parameters give tangents the size of the state.
    scales = [jnp.where(arrays[i] == 0, 1, jnp.abs(arrays[i])) for i in chosen]
    scales = jax.lax.stop_gradient(scales)
    size = sum(scale.size for scale in scales)
    probe = np.random.RandomState(0).uniform(0.5, 1, size) * (-1) ** np.arange(size)
    few = size <= _MOST_DIRECTIONS
    rows = np.eye(size) if few else probe[None] / math.sqrt(size)
    blocks = np.split(rows, np.cumsum([scale.size for scale in scales])[:-1], axis=1)
    directions = [
        block.reshape(len(rows), *scale.shape).astype(scale.dtype) * scale
        for block, scale in zip(blocks, scales, strict=True)
    ]
    settings = {"chosen": chosen, "n_watched": len(rows)}
    outputs, columns = run_job(
        _for_derivative(job, derivative, directions=directions, **settings)
    )
    outputs = _with_score(outputs, derivative)

    def combine(weights: Any) -> Outputs:
        return jax.tree.map(lambda x: x @ jnp.asarray(weights, x.dtype), columns)

    if few:
        pairs = zip(tangents, scales, strict=True)
        moved = combine(jnp.hstack([jnp.ravel(t / scale) for t, scale in pairs]))
    else:
        setup = functools.partial(_for_derivative, derivative=derivative, **settings)
        moved = _by_rerunning(job_for, setup, arrays, directions, tangents, outputs)
    result = Differentiated(outputs, combine(probe if few else [1]))
    zeros = jax.tree.map(
        lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), result
    )
    return result, Differentiated(eqx.combine(moved, zeros.outputs), zeros.drift)


def _chosen(
    problem: Problem, given: dict[int, Array], derivative: str
) -> tuple[int, ...]:
    """The leaves to differentiate. Tolerances and bounds do not change the law."""
    names = [path[0].name for path, _ in jax.tree.flatten_with_path(problem)[0]]
    if derivative == "score":
        for name in {names[i] for i in given} - {"system", "start", "method"}:
            raise TypeError(
                f"px.expectation cannot be differentiated with respect to `{name}`. "
                "Rescale time inside the model instead."
            )
    return tuple(i for i in given if given[i].size)


def _by_rerunning(
    job_for: Any,
    setup: Any,
    arrays: list,
    probe: list,
    tangents: list,
    outputs: Outputs,
) -> Outputs:
    final = outputs.final
    work = jnp.maximum(final.n_steps, final.n_jumps + final.n_fictitious)
    fixed, fixed_structure = jax.tree.flatten((arrays, probe, work))
    like, structure = jax.tree.flatten(_floats(outputs))

    def forward(fixed: list, tangents: list) -> list:
        arrays, probe, _ = fixed_structure.unflatten(fixed)
        both = [jnp.concat([p, t[None]]) for p, t in zip(probe, tangents, strict=True)]
        _, columns = run_job(setup(job_for(arrays), directions=both))
        return [column[..., 1] for column in jax.tree.leaves(columns)]

    def backward(fixed: list, cotangents: list) -> list:
        arrays, probe, work = fixed_structure.unflatten(fixed)
        job, weights = (
            setup(job_for(arrays), directions=probe),
            structure.unflatten(cotangents),
        )
        run = compiled(pull_back, outermost=not is_traced((fixed, cotangents)))
        return run(job.kernel, job.problem, job.seed, work, weights)

    return structure.unflatten(linear_map(forward, backward, fixed, tangents, like))
