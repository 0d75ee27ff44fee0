"""A stage: every particle goes on until its score reaches a target, or the time is up.

It is an ordinary ensemble that starts where the last one paused. With a derivative, the
tangents of the paused states are among its directions.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from pdmpjax._compilers.xla.branches import repeat
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.initial import Pause, Start
from pdmpjax._engine.core.outputs import Final, Saved
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._engine.core.path import RUNNING
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.gradients.chosen import ChosenLeaves, by_name
from pdmpjax._engine.gradients.moving.breaks import along, breaks, line_of
from pdmpjax._engine.gradients.tangents import Dual, TangentDriver, direction_weights
from pdmpjax._engine.run.lanes import Driver, start_lanes
from pdmpjax._engine.run.run import is_eager, run_or_restart
from pdmpjax._engine.run.runner import Attempt
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.per_path import PerPath
from pdmpjax._model.status import Status

T = TypeVar("T")

# The particles of a stage. Fewer would leave the cores waiting for Python.
SIZE = 4096
# In the time of one jump at a constant rate: a step of the solver, and starting a
# stage.
_STEP, _STAGE = 6, 1e6


class Particles(NamedTuple):
    final: Final
    tangent: Final | None  # with a last axis of directions
    saves: Saved | None

    @property
    def memory(self) -> dict[str, Array]:
        assert self.final.memory is not None
        return self.final.memory

    def take(self, which: Array) -> "Particles":
        return jax.tree.map(lambda x: x[which], self)


class Tally(NamedTuple):
    """Each channel's jumps, and the integral of the model's own rate for it."""

    fired: Float[Array, "particles channels"]
    exposures: Float[Array, "particles channels"]

    @classmethod
    def empty(cls, n_channels: int, dtype: DTypeLike) -> "Tally":
        return cls(*[jnp.zeros((SIZE, n_channels), dtype)] * 2)

    def log_ratios(self, factors: Array) -> Float[Array, " particles"]:
        """Of each path's likelihood at the model's rates, over that with `factors`."""
        return ((factors - 1) * self.exposures - self.fired * jnp.log(factors)).sum(1)


class Stage(NamedTuple):
    particles: Particles
    has_arrived: Array
    tally: Tally
    # The derivative of each path's log-likelihood, from the start of the stage.
    scores: Float[Array, "particles directions"]
    work: Scalar


class Trouble(NamedTuple):
    """The first failure of a path, if any."""

    status: Count
    t: Scalar

    def after(self, stage: Stage) -> "Trouble":
        final = stage.particles.final
        worst, is_new = jnp.argmax(final.status), self.status == 0
        found = final.status[worst], final.t[worst]
        return Trouble(
            *(jnp.where(is_new, a, b) for a, b in zip(found, self, strict=True))
        )


class Stages:
    """Outside `jit` its loops are Python's, so that a stage can start again."""

    def __init__(self, job: Job) -> None:
        self.job, self.is_eager = job, is_eager(job)
        self.attempt = Attempt()  # a flow that is stiff will be so in the next stage
        signature = job.problem.signature
        self.dtype, self.n_channels = signature.dtype, signature.n_channels

    @property
    def level(self) -> Scalar:
        model: Any = self.job.problem.system.model
        return model.level

    def no_trouble(self) -> Trouble:
        return Trouble(jnp.int32(0), self.job.problem.t0)

    def repeat(
        self, goes_on: Callable[[T], Flag], step: Callable[[T], T], state: T
    ) -> T:
        return repeat(goes_on, step, state, not self.is_eager)

    def either(self, flag: Flag, yes: Callable[[], T], no: Callable[[], T]) -> T:
        if not self.is_eager:
            return lax.cond(flag, yes, no)
        return yes() if flag else no()

    def begin(self, seed: Seed) -> Particles:
        return compiled(_begin, outermost=False)(
            self.job.driver, self.job.problem, seed
        )

    def run(self, old: Particles, target: Scalar, factors: Array, seed: Seed) -> Stage:
        """`factors` are on the channels' rates, for all particles or for each."""
        job = self.job
        prepare = compiled(_prepared, outermost=False)
        driver, problem = prepare(job.driver, job.problem, old, target, factors)
        wanted = dataclasses.replace(job, driver=driver, problem=problem, seed=seed)
        self.attempt, outputs = run_or_restart(wanted, first=self.attempt)
        return compiled(_concluded, outermost=False)(driver, problem, old, outputs)


def _begin(driver: Driver, problem: Problem, seed: Seed) -> Particles:
    """Paths that are paused at their very start. Those of an earlier run are drawn at
    random, so that each has the same weight, however many there are."""
    index, pause = jnp.arange(SIZE, dtype=jnp.int32), problem.start.pause
    if isinstance(pause, PerPath):
        key = draws.key_for(seed, Stream.START, 0)
        index = jax.random.randint(key, (SIZE,), 0, len(pause.values.t), jnp.int32)
    lanes = start_lanes(driver, problem, seed, index)
    paths = driver.paths(lanes)
    status = jnp.where(paths.status == RUNNING, int(Status.OK), paths.status)
    final = driver.final(
        problem, index, driver.with_paths(lanes, paths._replace(status=status))
    )
    final, tangent = final if isinstance(final, Dual) else (final, None)
    saves = Driver().blank(problem, (SIZE,)).saves
    return Particles(
        *jax.tree.map(lambda x: x.astype(x.dtype), (final, tangent, saves))
    )


def _as_start(final: Final) -> Start:
    pause = Pause(final.t, final.status, final.memory or {})
    return Start(PerPath(final.state.xc), PerPath(final.state.xd), pause=PerPath(pause))


def _prepared(
    driver: Driver, problem: Problem, old: Particles, target: Scalar, factors: Array
) -> tuple[Driver, Problem]:
    dtype, count = problem.signature.dtype, problem.signature.n_channels
    each = PerPath(jnp.broadcast_to(factors, (SIZE, count)).astype(dtype))
    model: Any = problem.system.model
    model = dataclasses.replace(model, target=jnp.asarray(target, dtype), factors=each)
    system = dataclasses.replace(problem.system, model=model)
    problem = dataclasses.replace(problem, system=system, start=_as_start(old.final))
    if not isinstance(driver, TangentDriver) or old.tangent is None:
        return driver, problem
    named = zip(driver.chosen.names, driver.directions, strict=True)
    directions = {name: x for name, x in named if not name.startswith("start.")}
    for name, x in by_name(eqx.filter(_as_start(old.tangent), eqx.is_array)).items():
        directions[f"start.{name}"] = jnp.moveaxis(x, -1, 0)
    chosen, rows = ChosenLeaves(tuple(directions)), list(directions.values())
    return dataclasses.replace(driver, chosen=chosen, directions=rows), problem


def _concluded(driver: Driver, problem: Problem, old: Particles, outputs: Any) -> Stage:
    outputs, tangents = outputs if isinstance(outputs, Dual) else (outputs, None)
    final, model, dtype = outputs.final, problem.system.model, problem.signature.dtype
    is_new = (jnp.arange(problem.n_saves) >= old.memory["n_saved"][:, None]).T
    saves = jax.tree.map(
        lambda a, b: jnp.where(is_new, a.T, b.T).T, outputs.saves, old.saves
    )
    new = Particles(final, tangents and tangents.final, saves)
    has_arrived = (new.memory["best"] >= model._stop) & (final.status == 0)  # pyright: ignore[reportAttributeAccessIssue]
    tally, scores = Tally.empty(0, dtype), jnp.zeros((SIZE, driver.n_tangents), dtype)
    if problem.signature.n_channels:
        factors = model.factors.values  # pyright: ignore[reportAttributeAccessIssue]
        tally = Tally(
            new.memory["fired"].astype(dtype), new.memory["exposures"] / factors
        )
        excess = 1 - 1 / factors  # the share of a rate that is not the model's
        if new.tangent is not None and new.tangent.memory is not None:
            scores = (excess[..., None] * new.tangent.memory["exposures"]).sum(1)
    if isinstance(driver, TangentDriver) and new.tangent is not None:
        scores += new.tangent.state.score
        moves = _level_moves(driver, problem, new, has_arrived)
        status = jnp.where(moves, int(Status.DISCONTINUOUS_FUNCTION), final.status)
        new = new._replace(final=final._replace(status=status))
    jumps = (final.n_jumps - old.final.n_jumps).astype(dtype).sum()
    work = jumps + _STEP * final.n_steps.astype(dtype).sum() + _STAGE
    return Stage(new, has_arrived, tally, scores, work)


def _level_moves(
    driver: TangentDriver, problem: Problem, new: Particles, has_arrived: Array
) -> Array:
    """Whether other parameters would leave a path, with the same jumps, short of the
    level. The score function knows nothing of that."""
    weights, final = direction_weights(driver.n_tangents), new.final
    assert new.tangent is not None
    changes = [jnp.tensordot(weights.astype(x.dtype), x, 1) for x in driver.directions]
    model: Any = problem.system.model
    change = driver.chosen.alone(problem, changes).system.model
    states = (final.t, *final.state[:2]), (new.tangent.t, *new.tangent.state[:2])
    drifts = jax.tree.map(lambda x: x @ weights.astype(x.dtype), states[1])
    zero = jnp.zeros((), final.t.dtype)

    def search(state: tuple, drift: tuple, is_wanted: Flag, turn: Count) -> Flag:
        def arrives(shift: Scalar) -> Flag:
            own = along(model, change, shift)
            return own._score(*along(state, drift, shift)) >= own.level

        return breaks(line_of(arrives, zero), zero, is_wanted, turn)

    is_there = has_arrived & (new.memory["best"] >= model.level)
    return jax.vmap(search)(states[0], drifts, is_there, jnp.arange(SIZE))
