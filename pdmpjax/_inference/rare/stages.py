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
from pdmpjax._engine.core.parts import Count, Flag, Scalar, constant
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

from .guide import Place
from .watched import Steering

T = TypeVar("T")

# The particles of a stage. Fewer would leave the cores waiting for Python.
SIZE = 4096
# Work is counted in the cost of one jump at a constant rate. `_STEP` is the cost of a
# step of the solver, and `_STAGE` that of starting a stage.
_STEP, _STAGE = 6, 1e6


class Particles(NamedTuple):
    final: Final
    tangent: Final | None  # with a last axis of directions
    saves: Saved | None
    place: Place

    @property
    def memory(self) -> dict[str, Array]:
        assert self.final.memory is not None
        return self.final.memory

    @property
    def has_ended(self) -> Array:
        """Whether each path has ended by the model's own rule, and cannot go on."""
        return self.memory.get("ended", jnp.zeros(self.final.t.shape, bool))

    def take(self, which: Array) -> "Particles":
        return jax.tree.map(lambda x: x[which], self)


class ChannelTotals(NamedTuple):
    """Each channel's jumps, and the integral of the model's own rate for it."""

    fired: Float[Array, "particles channels"]
    exposures: Float[Array, "particles channels"]

    @classmethod
    def empty(cls, n_channels: int, dtype: DTypeLike) -> "ChannelTotals":
        return cls(*[jnp.zeros((SIZE, n_channels), dtype)] * 2)

    def log_ratios(self, factors: Array) -> Float[Array, " particles"]:
        """Each path's log-ratio of its likelihood at the model's rates to its
        likelihood at those rates times `factors`."""
        return ((factors - 1) * self.exposures - self.fired * jnp.log(factors)).sum(1)


class Stage(NamedTuple):
    particles: Particles
    has_arrived: Array
    tally: ChannelTotals
    log_ratios: Float[Array, " particles"]  # of the model's likelihood to the guide's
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
    """Runs the stages of a job. Outside `jit` its loops are Python's, so that a stage
    can start again with another solver or larger buffers."""

    def __init__(self, job: Job) -> None:
        self.job, self.is_eager = job, is_eager(job)
        self.attempt = Attempt()  # a flow that is stiff will be so in the next stage
        signature = job.problem.signature
        self.dtype, self.n_channels = signature.dtype, signature.n_channels

    @property
    def level(self) -> Scalar:
        model: Any = self.job.problem.system.model
        return model.level

    @property
    def plain(self) -> Steering:
        """The steering that runs to the end, at the model's own rates."""
        model: Any = self.job.problem.system.model
        return model.steering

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

    def begin_by(
        self,
        favour: Callable[[Place, Array], Array],
        n_batches: Count | int,
        seed: Seed,
    ) -> tuple[Particles, Float[Array, " particles"]]:
        """Starts and their log-weights. Each is chosen from `n_batches` draws, in
        proportion to exp(`favour`) of their places and times."""
        first = self.job.problem.start
        if not (any(map(callable, first)) or isinstance(first.pause, PerPath)):
            return self.begin(seed), jnp.zeros(SIZE, self.dtype)
        begin = compiled(_begin_by, outermost=False)
        count = jnp.asarray(n_batches, jnp.int32)
        return begin(self.job.driver, self.job.problem, favour, count, seed)

    def run(self, old: Particles, steering: Steering, seed: Seed) -> Stage:
        job = self.job
        prepare = compiled(_prepared, outermost=False)
        own = steering._replace(guide=None)  # `prepare` would copy the guide's tables
        driver, problem = prepare(job.driver, steered(job.problem, own), old)
        problem = steered(problem, _steering(problem)._replace(guide=steering.guide))
        wanted = dataclasses.replace(job, driver=driver, problem=problem, seed=seed)
        self.attempt, outputs = run_or_restart(wanted, first=self.attempt)
        return compiled(_concluded, outermost=False)(driver, problem, old, outputs)


def steered(problem: Problem, steering: Steering) -> Problem:
    model: Any = problem.system.model
    model = dataclasses.replace(model, steering=steering)
    system = dataclasses.replace(problem.system, model=model)
    return dataclasses.replace(problem, system=system)


def _steering(problem: Problem) -> Steering:
    model: Any = problem.system.model
    return model.steering


def _places(problem: Problem, final: Final) -> Place:
    model: Any = problem.system.model
    return jax.vmap(model._place, (None, 0, 0))(
        *constant((problem.t1, *final.state[:2]))
    )


def _begin_by(
    driver: Driver, problem: Problem, favour: Callable, n_batches: Count, seed: Seed
) -> tuple[Particles, Array]:
    """`Stages.begin_by`, by weighted reservoir sampling in each slot on its own."""

    def drawn(batch: Count) -> tuple[Particles, Array]:
        new = _begin(driver, problem, draws.derive(seed, Stream.START, batch))
        return new, favour(new.place, new.final.t)

    def one_more(batch: Count, state: tuple) -> tuple:
        old, total = state
        new = drawn(batch)
        total = jnp.logaddexp(total, new[1])
        bits = draws.derive(
            draws.derive(seed, Stream.CHANNEL, batch), Stream.CHANNEL, jnp.arange(SIZE)
        )
        is_taken = draws.uniform(bits, total.dtype) < jnp.exp(new[1] - total)
        return jax.tree.map(
            lambda a, b: jnp.where(is_taken, a.T, b.T).T, new, old
        ), total

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(drawn, n_batches))
    first = blank, blank[1] - jnp.inf
    (chosen, own), total = lax.fori_loop(0, n_batches, one_more, first)
    return chosen, total - own - jnp.log(n_batches.astype(total.dtype))


def _begin(driver: Driver, problem: Problem, seed: Seed) -> Particles:
    """Paths that are paused at their very start. The ends of an earlier run are drawn
    at random, so that each has the same weight, however many there are."""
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
    particles = Particles(final, tangent, saves, _places(problem, final))
    # A loop carries the particles, so their types must not be weak.
    return jax.tree.map(lambda x: x.astype(x.dtype), particles)


def _as_start(final: Final) -> Start:
    pause = Pause(final.t, final.status, final.memory or {})
    return Start(PerPath(final.state.xc), PerPath(final.state.xd), pause=PerPath(pause))


def _prepared(
    driver: Driver, problem: Problem, old: Particles
) -> tuple[Driver, Problem]:
    dtype, count = problem.signature.dtype, problem.signature.n_channels
    given = _steering(problem)

    def each(x: Array, *shape: int) -> Any:
        return PerPath(jnp.broadcast_to(x, (SIZE, *shape)).astype(dtype))

    own = given._replace(
        target=jnp.asarray(given.target, dtype),
        follows=PerPath(jnp.broadcast_to(given.follows, SIZE)),
        factors=each(given.factors, count),
        until=each(given.until),
        pace=each(given.pace),
    )
    problem = dataclasses.replace(steered(problem, own), start=_as_start(old.final))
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
    new = Particles(final, tangents and tangents.final, saves, _places(problem, final))
    has_arrived = (new.memory["best"] >= model._stop) & (final.status == 0)  # pyright: ignore[reportAttributeAccessIssue]
    tally, scores = (
        ChannelTotals.empty(0, dtype),
        jnp.zeros((SIZE, driver.n_tangents), dtype),
    )
    log_ratios = new.memory.get("log_ratio", jnp.zeros(SIZE, dtype))
    if problem.signature.n_channels:
        tally = ChannelTotals(
            new.memory["fired"].astype(dtype), new.memory["exposures"]
        )
        if new.tangent is not None and (moved := new.tangent.memory) is not None:
            # The path's own score has the integrals of the changed rates in it.
            own: Any = _steering(problem)
            excess = ((own.factors.values - 1)[..., None] * moved["exposures"]).sum(1)
            scores = jnp.where(own.follows.values[:, None], moved["log_ratio"], excess)
    if isinstance(driver, TangentDriver) and new.tangent is not None:
        scores += new.tangent.state.score
        moves = _level_moves(driver, problem, new, has_arrived)
        status = jnp.where(moves, int(Status.DISCONTINUOUS_FUNCTION), final.status)
        new = new._replace(final=final._replace(status=status))
    jumps = (final.n_jumps - old.final.n_jumps).astype(dtype).sum()
    work = jumps + _STEP * final.n_steps.astype(dtype).sum() + _STAGE
    return Stage(new, has_arrived, tally, log_ratios, scores, work)


def _level_moves(
    driver: TangentDriver, problem: Problem, new: Particles, has_arrived: Array
) -> Array:
    """Whether nearby parameters would leave a path, with the same jumps, short of the
    level. The score-function gradient would miss that effect."""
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
