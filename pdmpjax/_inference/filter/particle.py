"""One particle, from one measurement to the next.

When it carries tangents, each log-weight is added to the log-likelihood of its jumps.
The derivative of that sum is the score of the particle's whole line of ancestors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._compilers.xla.private import any_in_batch
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.outputs import whole_state
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._engine.core.path import RUNNING, Path
from pdmpjax._engine.features.recorded import Recorded
from pdmpjax._engine.gradients.modes import LogLikelihood
from pdmpjax._engine.gradients.moving.blind_spots import Nearby
from pdmpjax._engine.gradients.moving.breaks import breaks, line_of
from pdmpjax._engine.gradients.tangents import Dual, TangentDriver
from pdmpjax._engine.run.lanes import Driver, Lanes
from pdmpjax._engine.run.pause import paused, resumed
from pdmpjax._engine.run.population import effects_of, with_effects
from pdmpjax._model.per_path import for_path
from pdmpjax._model.status import Status
from pdmpjax._model.structure import draws_its_start

from .problem import Filtering
from .proposal import Draw, Proposal

# Through XLA, each check for the end of the loop makes the host wait, so this many
# passes run between checks. With more, finished particles idle for longer.
_PASSES = 4


class RowIndex(NamedTuple):
    individual: Count
    time: Count  # an index into its times
    lane: Count  # which picks its part of a `ByPath`


class Particle(NamedTuple):
    lane: Any  # a `Path`, with its tangents if the driver has any
    draw: Draw | None  # of its random effects
    log_weight: Scalar
    gap: Scalar  # by how much it misses a measurement that it cannot give


def started(driver: Driver, problem: Filtering, place: RowIndex, seed: Seed) -> Lanes:
    first = problem.replace(t1=problem.panel.ts[place.individual, 0])
    lane = driver.start(first, place.lane, seed)
    if draws_its_start(problem.system.model) and problem.start.pause is None:
        # `previous` must see the drawn start. A pass that ends at t0 makes that jump.
        at_once = problem.replace(t1=problem.t0, stops_short=False)
        lane = _running(driver, driver.advance(at_once, place.lane, lane)[0])
    return jax.tree.map(lambda x: x.astype(x.dtype), lane)  # no weak types


def _running(driver: Driver, lane: Lanes) -> Lanes:
    path = driver.paths(lane)
    status = jnp.where(path.status == int(Status.OK), RUNNING, path.status)
    return driver.with_paths(lane, path._replace(status=status))


def moved(
    driver: Driver, problem: Filtering, place: RowIndex, lane: Lanes
) -> tuple[Any, Count]:
    """The lane at this time, and the passes that it took to get there."""
    now = problem.panel.ts[place.individual, place.time]
    path = driver.paths(lane).fail_if(
        ~(now >= time_before(problem, place)), Status.BAD_ARGUMENT
    )
    lane, problem = driver.with_paths(lane, path), problem.replace(t1=now)
    has_both = problem.panel.covariates and problem.signature.n_scheduled
    if problem.stops_short or not has_both:
        return _run_to_end(driver, problem, place.lane, lane)
    # A jump at the time of a row has the covariates of that row.
    lane, work = _run_to_end(
        driver, problem.replace(stops_short=True), place.lane, lane
    )
    problem = problem.at(place.individual, place.time)
    lane, more = _run_to_end(driver, problem, place.lane, _running(driver, lane))
    return lane, work + more


def _run_to_end(
    driver: Driver, problem: Filtering, index: Count, lane: Lanes
) -> tuple[Any, Count]:
    """One lane at `problem.t1`, or failed, and how many passes that took."""
    n_passes = 1 if is_native() else _PASSES

    def some_passes(state: tuple[Any, Count]) -> tuple[Any, Count]:
        lane, work = state
        work += n_passes * (driver.status(lane) < 0)
        with jax.named_scope("passes"):
            lane = lax.fori_loop(
                0, n_passes, lambda _, x: driver.advance(problem, index, x)[0], lane
            )
        return driver.finish(problem, index, lane)[0], work

    def goes_on(state: tuple[Any, Count]) -> Array:
        return any_in_batch(driver.status(state[0]) < 0)

    return lax.while_loop(goes_on, some_passes, (lane, jnp.int32(0)))


def time_before(problem: Filtering, place: RowIndex) -> Scalar:
    earlier = problem.panel.ts[place.individual, jnp.maximum(place.time - 1, 0)]
    pause = for_path(problem.start.pause, place.lane)
    return jnp.where(place.time > 0, earlier, problem.t0 if pause is None else pause.t)


def offspring(
    driver: Driver,
    problem: Filtering,
    proposal: Proposal | None,
    place: RowIndex,
    seed: Seed,
    parent: Lanes,
    draw: Draw | None,
    wait: Scalar,
) -> tuple[Particle, Count]:
    """A weighted copy of the `parent`'s lane, or at the first time a new path."""
    if proposal is not None and draw is not None:
        own = {"mean": proposal.mean, "covariance": proposal.covariance}
        problem = problem.with_model(
            with_effects(problem.system.model, draws=draw[None], **own)
        )
    problem = problem.at(place.individual, place.time - 1)
    before = lax.cond(
        place.time == 0,
        lambda: started(driver, problem, place, seed),
        lambda: driver.with_paths(
            parent,
            resumed(problem, driver.paths(parent), time_before(problem, place), seed),
        ),
    )
    if recorded := driver.paths(before).find(Recorded):
        wait = jnp.where(recorded.pending < 0, wait, 0)
    before = driver.with_paths(before, driver.paths(before)._replace(hazard_left=wait))
    after, work = moved(driver, problem, place, before)
    problem = problem.at(place.individual, place.time)
    after, log, gap = _weighed(driver, problem, place, before, after)
    if proposal is not None and draw is not None:
        log -= proposal.log_density(draw) / problem.panel.n_times[place.individual]
    after = driver.with_paths(after, paused(driver.paths(after)))
    return Particle(after, draw, log.astype(gap.dtype), gap), work


def _arguments(problem: Filtering, place: RowIndex, before: Path, after: Path) -> tuple:
    """The arguments of `Filtering.weigh` and `Filtering.breakable`."""
    return (
        problem.system.model,
        (problem.panel.ts[place.individual, place.time], *whole_state(problem, after)),
        (time_before(problem, place), *whole_state(problem, before)),
        draws.key_for(after.seed, Stream.NOISE, 0),
        problem.panel.row(place.individual, place.time),
    )


def _log_weight(
    problem: Filtering, place: RowIndex, before: Path, after: Path
) -> tuple[Path, Scalar, Scalar]:
    own = for_path(problem, place.lane)
    if recorded := after.find(Recorded):
        after, log = recorded.scored(own, after, own.panel.channels[place[:2]])
        gap = jnp.zeros_like(log)
    else:
        log, gap = own.weigh(*_arguments(own, place, before, after))
    if (effects := effects_of(problem.system.model)) is not None:
        # The effects' weight is spread over the times, so no resampling bears it all.
        log += effects.log_weight(0) / problem.panel.n_times[place.individual]
    return after, log.astype(after.t.dtype), gap


def _weighed(
    driver: Driver, problem: Filtering, place: RowIndex, before: Lanes, after: Lanes
) -> tuple[Any, Scalar, Scalar]:
    if not isinstance(driver, TangentDriver):
        return _log_weight(problem, place, before, after)

    def add_weight(problem: Any, ends: tuple[Path, Path]) -> tuple:
        path, log, gap = _log_weight(problem, place, *ends)
        total = path.get(LogLikelihood).value + jnp.where(log > -jnp.inf, log, 0)
        return path.put(LogLikelihood(total)), log, gap

    def search(problem: Nearby, old: Nearby, new: Nearby) -> dict[int, Flag]:
        def seen(shift: Scalar) -> Any:
            own, path = problem.at(shift), new.at(shift)
            if recorded := path.find(Recorded):
                return recorded.rate(own, path, own.panel.channels[place[:2]])
            return own.breakable(*_arguments(own, place, old.at(shift), path))

        zero, turn = 0 * new.value.t, (new.value.seed[1] >> 1).astype(jnp.int32)
        return {0: breaks(line_of(seen, zero), zero, new.value.status == 0, turn)}

    ends = Dual(*zip(before, after, strict=True))
    (path, log, gap), (tangent, *_) = driver.follow(add_weight, problem, ends)
    has_step = driver.steps_near(search, problem, place.lane, [before, after])[0]
    lane = Dual(path, tangent)
    is_lost = jnp.isfinite(log) & ~jnp.isfinite(score_of(lane)).all()
    status = jnp.where(is_lost, int(Status.GRADIENT_NOT_FINITE), 0)
    status = jnp.where(has_step, int(Status.DISCONTINUOUS_FUNCTION), status)
    path = path._replace(status=jnp.where(path.status == 0, status, path.status))
    return Dual(path, tangent), log, gap


def score_of(lane: Dual) -> Float[Array, "*particles directions"]:
    return lane.tangent.get(LogLikelihood).value
