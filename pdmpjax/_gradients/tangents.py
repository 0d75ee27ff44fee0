"""Forward mode in the loop over steps: each lane carries tangents beside its path.

The tangents take part in the error control. Otherwise a state at rest would take steps
far too long for its derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._loops.lanes import Indices, Kernel, Seeds, each_lane, replace_paths
from .._path import clocks, control, events, move, outputs
from .._path.clocks import Plan
from .._path.control import Trial
from .._path.draws import Seed
from .._path.fusion import pin
from .._path.parts import add_up
from .._path.problem import Path, Problem
from .._path.start import start
from . import blind_spots

_MOVED_BY_FLOW = {"xc", "xd", "log_likelihood", "queue", "history"}
_MOVING = {
    "score": _MOVED_BY_FLOW,
    "pathwise": _MOVED_BY_FLOW | {"t", "left", "next_save"},
}
# Sampling noise hides any finer error in the gradient of a mean.
_LEAST_RTOL = {"score": 1e-4, "pathwise": 0.0}


class Dual(NamedTuple):
    """`tangent` is `value` cut down by `moving`, with a leading axis of directions."""

    value: Any
    tangent: Any


def moving(problem: Problem, tree: Any) -> Any:
    """The leaves that can have a derivative, with None in place of the others."""
    mode = problem.derivative or "score"

    def keep(node: Any) -> Any:
        floats = eqx.filter(node, eqx.is_inexact_array)
        fixed = ()
        if isinstance(node, Path):
            fixed = set(Path._fields) - _MOVING[mode]
        elif isinstance(node, Plan) and mode == "score":
            fixed = Plan._fields
        blanks = {name: eqx.filter(getattr(node, name), False) for name in fixed}
        return floats._replace(**blanks) if blanks else floats

    return jax.tree.map(keep, tree, is_leaf=lambda node: isinstance(node, Path | Plan))


def with_leaves(problem: Problem, chosen: tuple[int, ...], values: list) -> Problem:
    leaves, treedef = jax.tree.flatten(problem)
    for i, value in zip(chosen, values, strict=True):
        leaves[i] = value
    return treedef.unflatten(leaves)


class TangentKernel(Kernel):
    """Follows the `chosen` leaves of the problem along some `directions`.

    Only the first `n_watched` directions steer the steps, so that the result is linear
    in the others.
    """

    directions: list[Array] = eqx.field(kw_only=True)
    chosen: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    n_watched: int = eqx.field(static=True, kw_only=True)

    def push(self, fn: Callable, problem: Problem, index: Indices, lanes: Dual) -> Dual:
        """`fn(problem, lane)` on every lane, with its derivative in every direction."""

        def apply(parameters: list, varied: Any) -> tuple[Any, Any]:
            own = with_leaves(problem, self.chosen, parameters)
            result = each_lane(fn, own, index, eqx.combine(varied, lanes.value))
            return moving(problem, result), result

        leaves = jax.tree.leaves(problem)
        point = [leaves[i] for i in self.chosen], moving(problem, lanes.value)

        def along(*tangents: Any) -> tuple[Any, Any]:
            _, tangent, value = jax.jvp(apply, point, tangents, has_aux=True)
            return value, tangent

        # Directions outside the lanes, so that the lanes stay the vectorised axis.
        return Dual(
            *jax.vmap(along, out_axes=(None, 0))(self.directions, lanes.tangent)
        )

    def start(self, problem: Problem, index: Indices, seeds: Seeds) -> Dual:
        def begin(problem: Problem, seed: Seed) -> tuple[Path, Any]:
            scores = problem.derivative == "score"
            return start(problem, seed), blind_spots.at_start(
                problem, seed
            ) if scores else {}

        begun = self.push(begin, problem, index, Dual(seeds, (None, None)))
        paths = begun.value[0]
        return Dual(
            self._refuse(paths, paths.running, begun.tangent[1]), begun.tangent[0]
        )

    def try_step(
        self, problem: Problem, index: Indices, lanes: Dual
    ) -> tuple[Dual, Any]:
        """Each lane's path, plan and trial, and the squared error of its tangents."""
        tried = self.push(_try_step, problem, index, lanes)
        (paths, plan, trial), (d_paths, _, d_trial) = tried

        def error(d_xc: Any, d_trial: Trial) -> Array:
            return each_lane(
                _tangent_error, problem, index, paths, plan, trial, d_xc, d_trial
            )

        watched = jax.tree.map(lambda x: x[: self.n_watched], (d_paths.xc, d_trial))
        errors = jax.vmap(error)(*watched)
        return tried, pin(functools.reduce(jnp.maximum, jnp.unstack(errors)))

    def advance(
        self, problem: Problem, index: Indices, lanes: Dual
    ) -> tuple[Dual, Dual]:
        return self.conclude(
            problem, index, lanes, *self.begin_pass(problem, index, lanes)
        )

    def begin_pass(
        self, problem: Problem, index: Indices, lanes: Dual
    ) -> tuple[Dual, Any]:
        if clocks.closed_form(problem) == "always":
            return Dual((lanes.value, None, None), (lanes.tangent, None, None)), None
        return self.try_step(problem, index, lanes)

    def conclude(
        self, problem: Problem, index: Indices, lanes: Dual, tried: Dual, error: Any
    ) -> tuple[Dual, Dual]:
        zeros = (
            None
            if error is None
            else jnp.zeros((len(self.directions[0]), *error.shape), error.dtype)
        )
        inputs = Dual((*tried.value, error), (*tried.tangent, zeros))
        (paths, rows, _), (d_paths, d_rows, watched) = self.push(
            _watched_pass, problem, index, inputs
        )
        paths = self._refuse(paths, lanes.value.running, watched)
        return Dual(paths, d_paths), Dual(rows, _directions_last(d_rows))

    def _refuse(self, paths: Path, live: Array, watched: blind_spots.Watched) -> Path:
        status = paths.status
        for cause, tangents in watched.items():
            for tangent in tangents:
                moves = jnp.abs(jnp.moveaxis(tangent[: self.n_watched], 1, 0)) > 0
                moves = moves.reshape(len(status), -1).any(1)
                status = jnp.where(live & moves & (status <= 0), int(cause), status)
        return paths._replace(status=status)

    def finish(
        self, problem: Problem, index: Indices, lanes: Dual
    ) -> tuple[Dual, Dual]:
        paths, _ = super().finish(problem, index, lanes.value)
        lanes = Dual(paths, lanes.tangent)
        final, d_final = self.push(outputs.final_state, problem, index, lanes)
        return lanes, Dual(final, _directions_last(d_final))

    def status(self, lanes: Dual) -> Indices:
        return lanes.value.status

    def replace(self, where: Array, new: Dual, old: Dual) -> Dual:
        tangents = jax.vmap(lambda a, b: replace_paths(where, a, b))(
            new.tangent, old.tangent
        )
        return Dual(replace_paths(where, new.value, old.value), tangents)

    def blank(self, problem: Problem, batch: tuple = (), full: Any = jnp.full) -> Dual:
        def zeros(shape: tuple, _: Any, dtype: Any) -> Any:
            floating = jnp.issubdtype(dtype, jnp.floating)
            return (
                full((*shape, len(self.directions[0])), 0, dtype) if floating else None
            )

        return Dual(*(outputs.blank(problem, batch, make) for make in (full, zeros)))

    def store(
        self, stored: Dual, rows: Dual, final: Dual, at: Indices, done: Indices
    ) -> Dual:
        d_rows = rows.tangent._replace(
            save_index=rows.value.save_index, record_index=rows.value.record_index
        )
        return Dual(
            super().store(stored.value, rows.value, final.value, at, done),
            super().store(stored.tangent, d_rows, final.tangent, at, done),
        )


def _directions_last(tangents: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tangents)


def _try_step(problem: Problem, path: Path) -> tuple[Path, Plan, Trial]:
    path, plan = clocks.plan_step(problem, path)
    return path, plan, control.attempt(problem, path, plan)


def flowed(problem: Problem, path: Path, plan: Any, trial: Any, error: Any) -> Path:
    if plan is None:
        return move.leap(problem, path)
    new, _ = control.review(problem, path, plan, trial, jax.lax.stop_gradient(error))
    return new.pinned(path)


def _watched_pass(problem: Problem, inputs: tuple) -> tuple[Path, Any, Any]:
    before = flowed(problem, *inputs)
    after, rows = events.settle(problem, before)
    if problem.derivative != "score":
        return after, rows, {}
    return after, rows, blind_spots.in_pass(problem, before, after, *rows.event)


def _tangent_error(
    problem: Problem, path: Path, plan: Plan, trial: Trial, d_xc: Any, d_trial: Trial
) -> Array:
    """As the error of the state itself, with a looser tolerance."""
    rtol = jnp.maximum(10 * problem.method.rtol, _LEAST_RTOL[problem.derivative or ""])
    floor = problem.method.atol / problem.method.rtol
    end, d_end, d_error = trial.end, d_trial.end, d_trial.error
    squares = add_up(
        jnp.square(e / (floor + jnp.abs(x) + jnp.maximum(jnp.abs(a), jnp.abs(b))))
        for e, x, a, b in zip(d_error.xc, end.xc, d_xc, d_end.xc, strict=True)
    ) / max(problem.signature.xc.size, 1)
    if d_end.hazard is None or d_error.hazard is None:
        size = jnp.where(plan.chv, path.stepper.age + end.other, 1) + jnp.abs(
            d_end.other
        )
        squares += jnp.square(d_error.other / size)
    else:
        squares += jnp.square(d_error.hazard / (1 + jnp.abs(d_end.hazard)))
    # A tangent that is NaN shows in the result; it must not stall the path.
    return jnp.where(squares < jnp.inf, squares / rtol**2, 0)
