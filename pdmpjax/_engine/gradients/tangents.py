"""Forward mode in the loop over steps: each lane carries tangents beside its path.

The tangents take part in the error control. Otherwise a state at rest would take steps
far too long for its derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from pdmpjax._engine.core import outputs
from pdmpjax._engine.core.draws import Seed
from pdmpjax._engine.core.outputs import Saved
from pdmpjax._engine.core.parts import add_up, any_of
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.steps import Point, StepPlan, Trial
from pdmpjax._engine.ode import clocks, control, failures, tolerance
from pdmpjax._engine.ode.control import Pass, one_pass
from pdmpjax._engine.ode.stepper import Stepper
from pdmpjax._engine.run.lanes import Driver, Indices, Seeds, each_lane, replace_paths
from pdmpjax._engine.run.start import start
from pdmpjax._model.per_path import for_path
from pdmpjax._model.status import Status

from .chosen import ChosenLeaves
from .modes import HeldFixed, mode_of
from .moving import blind_spots
from .moving.blind_spots import Nearby
from .moving.stretch import Stretch


def direction_weights(size: int) -> np.ndarray:
    """The weights of the check direction, which has some of every parameter in it."""
    return np.random.RandomState(0).uniform(0.5, 1, size) * (-1) ** np.arange(size)


class Dual(NamedTuple):
    """`tangent` is `value` cut down by `moving`, with a leading axis of directions."""

    value: Any
    tangent: Any


def moving(problem: Problem, tree: PyTree) -> PyTree:
    """The leaves that can have a derivative, with None in place of the others."""
    mode = mode_of(problem)

    def floats(node: PyTree, moves: bool = True) -> PyTree:
        return eqx.filter(node, eqx.is_inexact_array if moves else False)

    def keep(node: PyTree) -> PyTree:
        if isinstance(node, StepPlan):
            stretch = floats(node.stretch, mode.moves_state)
            return floats(node, mode.moves_times)._replace(stretch=stretch)
        if isinstance(node, Point):
            return floats(node, mode.moves_state)._replace(integrals=node.integrals)
        if isinstance(node, Saved):
            return floats(node) if mode.moves_state else _score_alone(node)
        if not isinstance(node, Path):
            return floats(node)
        own = {name: floats(getattr(node, name)) for name in mode.moving_fields(node)}
        features = tuple(
            floats(
                x, x.has_tangent and (mode.moves_state or not isinstance(x, Stretch))
            )
            for x in node.features
        )
        return floats(node, False)._replace(**own, features=features)

    kinds = Path | StepPlan | Point | Saved
    return jax.tree.map(keep, tree, is_leaf=lambda x: isinstance(x, kinds))


def _score_alone(node: PyTree) -> PyTree:
    """A saved row with None for all but its score, or any other node as it is."""
    if not isinstance(node, Saved):
        return node
    return eqx.filter(node, False)._replace(score=node.score)


class TangentDriver(Driver):
    """Follows the `chosen` leaves of the problem along some `directions`.

    Only the first `n_watched` directions steer the steps, so that the result is linear
    in the other directions.
    """

    directions: list[Array] = eqx.field(kw_only=True)
    chosen: ChosenLeaves = eqx.field(static=True, kw_only=True)
    n_watched: int = eqx.field(static=True, kw_only=True)

    @property
    def n_tangents(self) -> int:
        return len(self.directions[0])

    def push(self, fn: Callable, problem: Problem, index: Indices, lanes: Dual) -> Dual:
        """`fn(problem, lane)` on every lane, with its derivative in every direction."""
        return self.follow(lambda own, x: each_lane(fn, own, index, x), problem, lanes)

    def follow(self, fn: Callable, problem: Problem, lanes: Dual) -> Dual:
        """`fn(problem, lanes)`, with its derivative in every direction."""

        def apply(parameters: list[Array], varied: PyTree) -> tuple[Any, Any]:
            own = self.chosen.put(problem, parameters)
            result = fn(own, eqx.combine(varied, lanes.value))
            return moving(problem, result), result

        point = self.chosen.get(problem), moving(problem, lanes.value)

        def along(*tangents: PyTree) -> tuple[Any, Any]:
            _, tangent, value = jax.jvp(apply, point, tangents, has_aux=True)
            return value, tangent

        # Directions outside the lanes, so that the lanes stay the vectorised axis.
        return Dual(
            *jax.vmap(along, out_axes=(None, 0))(self.directions, lanes.tangent)
        )

    def start(self, problem: Problem, index: Indices, seeds: Seeds) -> Dual:
        def begin(problem: Problem, seed: Seed) -> tuple[Path, HeldFixed]:
            path = start(problem, seed)
            return path, mode_of(problem).watched(problem, path)

        (paths, _), (d_paths, watched) = self.push(
            begin, problem, index, Dual(seeds, (None, None))
        )
        begun = Dual(paths, d_paths)
        found = self.steps_near(blind_spots.at_start, problem, index, [begun])
        return Dual(self._refuse(paths, paths.running, watched, found), d_paths)

    def try_step(
        self, problem: Problem, index: Indices, lanes: Dual
    ) -> tuple[Dual, Any]:
        """Each lane's path, plan and trial, and the squared error of its tangents."""
        tried = self.push(_try_step, problem, index, lanes)
        (paths, plan, trial), (d_paths, _, d_trial) = tried

        def error(d_xc: PyTree, d_trial: Trial) -> Array:
            return each_lane(
                _tangent_error, problem, index, paths, plan, trial, d_xc, d_trial
            )

        watched = jax.tree.map(lambda x: x[: self.n_watched], (d_paths.xc, d_trial))
        errors = jax.vmap(error)(*watched)
        return tried, errors.max(0)

    def advance(
        self, problem: Problem, index: Indices, lanes: Dual
    ) -> tuple[Dual, Dual]:
        return self.conclude(
            problem, index, lanes, *self.begin_pass(problem, index, lanes)
        )

    def begin_pass(
        self, problem: Problem, index: Indices, lanes: Dual
    ) -> tuple[Dual, Any]:
        if not problem.may_solve:
            return Dual((lanes.value, None, None), (lanes.tangent, None, None)), None
        return self.try_step(problem, index, lanes)

    def conclude(
        self,
        problem: Problem,
        index: Indices,
        lanes: Dual,
        tried: Dual,
        error: Array | None,
    ) -> tuple[Dual, Dual]:
        zeros = (
            None
            if error is None
            else jnp.zeros((self.n_tangents, *error.shape), error.dtype)
        )
        inputs = Dual((*tried.value, error), (*tried.tangent, zeros))
        (before, paths, rows, _), (d_before, d_paths, d_rows, watched) = self.push(
            _watched_pass, problem, index, inputs
        )
        ends = [Dual(before, d_before), Dual(paths, d_paths)]
        found = self.steps_near(blind_spots.at_jump, problem, index, ends, *rows.event)
        paths = self._refuse(paths, lanes.value.running, watched, found)
        return Dual(paths, d_paths), Dual(rows, _directions_last(d_rows))

    def steps_near(
        self,
        search: Callable,
        problem: Problem,
        index: Indices,
        paths: list[Dual],
        *rest: PyTree,
    ) -> dict[int, Array]:
        """What `search` finds near each lane, along the check direction."""
        if not problem.derivative.has_score:
            return {}

        def along_check_direction(tangent: Array) -> Array:
            weights = direction_weights(self.n_watched).astype(tangent.dtype)
            return jnp.tensordot(weights, tangent[: self.n_watched], 1)

        changes = [along_check_direction(direction) for direction in self.directions]
        nearby = [Nearby(x, jax.tree.map(along_check_direction, dx)) for x, dx in paths]

        def in_lane(i: Indices, *own: PyTree) -> dict[int, Array]:
            def seen_by_lane(parameters: list[Array]) -> Problem:
                return for_path(self.chosen.put(problem, parameters), i)

            point = self.chosen.get(problem)
            both = eqx.filter_jvp(seen_by_lane, (point,), (changes,))
            return search(Nearby(*both), *own)

        return (jax.vmap(in_lane) if index.ndim else in_lane)(index, *nearby, *rest)

    def _refuse(
        self, paths: Path, live: Array, watched: HeldFixed, found: dict[int, Array]
    ) -> Path:
        causes = list(found.items())
        for limit, group in ((0, watched.still), (1, watched.slow)):
            for cause, tangents in group.items():
                for tangent in tangents:
                    moves = (jnp.abs(tangent[: self.n_watched]) > limit).any(0)
                    causes.append((cause, moves.any(range(live.ndim, moves.ndim))))
        status = paths.status
        for cause, holds in causes:
            status = jnp.where(live & holds & (status <= 0), int(cause), status)
        return paths._replace(status=status)

    def finish(
        self, problem: Problem, index: Indices, lanes: Dual
    ) -> tuple[Dual, Dual]:
        paths = each_lane(failures.inspect, problem, index, lanes.value)
        final = self.final(problem, index, Dual(paths, lanes.tangent))
        # A tangent that is not finite never recovers, so it is enough to check the
        # final state of a path that has ended.
        is_lost = any_of(
            ~jnp.isfinite(x).all(range(paths.status.ndim, x.ndim))
            for x in jax.tree.leaves((final.tangent.t, final.tangent.state))
        )
        is_lost &= paths.status == int(Status.OK)
        status = jnp.where(is_lost, int(Status.GRADIENT_NOT_FINITE), paths.status)
        lanes = Dual(paths._replace(status=status), lanes.tangent)
        return lanes, final._replace(value=final.value._replace(status=status))

    def final(self, problem: Problem, index: Indices, lanes: Dual) -> Dual:
        final, d_final = self.push(outputs.final_state, problem, index, lanes)
        return Dual(final, _directions_last(d_final))

    def status(self, lanes: Dual) -> Indices:
        return lanes.value.status

    def final_status(self, stored: Dual) -> Array:
        return stored.value.final.status

    def halt(self, where: Array, lanes: Dual) -> Dual:
        return lanes._replace(value=super().halt(where, lanes.value))

    def replace(self, where: Array, new: Dual, old: Dual) -> Dual:
        tangents = jax.vmap(lambda a, b: replace_paths(where, a, b))(
            new.tangent, old.tangent
        )
        return Dual(replace_paths(where, new.value, old.value), tangents)

    def paths(self, lanes: Dual) -> Path:
        return lanes.value

    def with_paths(self, lanes: Dual, paths: Path) -> Dual:
        return lanes._replace(value=paths)

    def blank(
        self,
        problem: Problem,
        batch: tuple[int, ...] = (),
        full: Callable[..., PyTree] = jnp.full,
    ) -> Dual:
        def zeros(shape: tuple, _: object, dtype: DTypeLike) -> Any:
            floating = jnp.issubdtype(dtype, jnp.floating)
            return full((*shape, self.n_tangents), 0, dtype) if floating else None

        values, tangents = (outputs.blank(problem, batch, x) for x in (full, zeros))
        if not mode_of(problem).moves_state:
            tangents = jax.tree.map(
                _score_alone, tangents, is_leaf=lambda x: isinstance(x, Saved)
            )
        return Dual(values, tangents)

    def write(self, problem: Problem, stored: Dual, rows: Dual, *at: Indices) -> Dual:
        d_rows = rows.tangent._replace(
            save_index=rows.value.save_index, record_index=rows.value.record_index
        )
        return Dual(
            super().write(problem, stored.value, rows.value, *at),
            super().write(problem, stored.tangent, d_rows, *at),
        )


def _directions_last(tangents: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tangents)


def _try_step(problem: Problem, path: Path) -> tuple[Path, StepPlan, Trial]:
    path, plan = clocks.plan_step(problem, path)
    return path, plan, control.attempt(problem, path, plan)


def concluded(
    problem: Problem, path: Path, plan: Any, trial: Any, error: Array | None
) -> Pass:
    """The rest of a pass whose step, if it takes one, has been tried."""

    def review(problem: Problem, path: Path) -> Path:
        return control.review(problem, path, plan, trial, jax.lax.stop_gradient(error))[
            0
        ]

    return one_pass(problem, path, review)


def _watched_pass(problem: Problem, inputs: tuple) -> tuple[Path, Path, Any, HeldFixed]:
    before, after, rows = concluded(problem, *inputs)
    watched = mode_of(problem).watched(problem, inputs[0], before, after)
    return before, after, rows, watched


def _tangent_error(
    problem: Problem,
    path: Path,
    plan: StepPlan,
    trial: Trial,
    d_xc: PyTree,
    d_trial: Trial,
) -> Array:
    """The squared error of a step's tangents over their tolerance. It is measured as
    the state's error is, with a looser tolerance."""
    mode = mode_of(problem)
    rtol = jnp.maximum(10 * problem.method.rtol, mode.least_rtol)
    elapsed = jnp.where(plan.chv, trial.end.dependent, trial.size)
    sizes, noise = tuple(map(jnp.abs, trial.end.xc)), trial.estimates.flow_noise
    floors = tolerance.allowed(problem, sizes, noise, elapsed)
    parts = zip(d_trial.estimates.error.xc, floors, d_xc, d_trial.end.xc, strict=True)
    squares = add_up(
        jnp.square(
            e / (floor / problem.method.rtol + jnp.maximum(jnp.abs(a), jnp.abs(b)))
        )
        for e, floor, a, b in parts
        if mode.moves_state
    ) / max(problem.signature.xc.size, 1)
    squares += jnp.square(mode.clock_error(path, plan, trial, d_trial))
    # A tangent that is NaN fails the path at its end, and must not stall it.
    instant = path.get(Stepper).instant(problem, plan.stop - path.t)
    counts = (squares < jnp.inf) & (elapsed > instant)
    return jnp.where(counts, squares / rtol**2, 0)
