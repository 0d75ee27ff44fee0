"""Stretching time so that the known times of a model stand still.

The score holds jump times fixed, so it cannot see a dose or an onset move past them.
But a process may be watched on any clock. The clock used here runs a little fast or
slow between one anchor and the next, so that each anchor comes at the same reading
whatever the parameters. The anchors are the saves, the ends, the scheduled times and
the steps of the rates in time. The flow and the rates gain the clock's pace as a
factor, and the score is exact.

With d the distance to the next anchor, the pace is d / stop_gradient(d). Its value is
1, and only its derivative matters.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from pdmpjax._compilers.trace.probes import DISCONTINUOUS, TIME, Prober
from pdmpjax._engine.core import rates
from pdmpjax._engine.core.parts import Flag, Scalar, constant
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver, MovingTimes
from pdmpjax._engine.core.steps import Move, Review, StepPlan
from pdmpjax._engine.features.schedule import Schedule
from pdmpjax._engine.ode.crossing import Locator
from pdmpjax._engine.ode.watching.gaps import flatten, gauge
from pdmpjax._engine.ode.watching.reading import probes_at
from pdmpjax._engine.ode.watching.switches import measured

# Between anchors with fewer expected jumps than this, too few paths would show the
# pace's effect on them. The estimate would look right, and be biased.
_FEWEST_JUMPS = 3e-3
# A step in time is reached once its gap is this many times its rounding.
_REACHED = 16
# A solver's step aims to close _LONGEST_SHARE of a curved gap. A step that leaves less
# than _LEAST_LEFT of the gap is tried again, shorter.
_LONGEST_SHARE, _LEAST_LEFT = 0.85, 0.03
# Within this many times its rounding a gap is as good as straight.
_FAR = 200


class Stretch(Locator, FlowObserver, MovingTimes):
    pace: Scalar
    is_on_stop: Flag  # the path stands where a move to a stop has ended
    too_near: Scalar  # a step of the rates before this time is no anchor

    has_tangent: ClassVar[bool] = True

    @classmethod
    def is_needed(cls, problem: Problem) -> bool:
        return problem.signature.n_scheduled > 0 or _has_timed_steps(problem)

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        t = lax.stop_gradient(path.t)
        return path.put(cls(t + jnp.inf, jnp.ones_like(t), jnp.array(True), t))

    def stretch(self) -> Scalar:
        return self.pace

    def before_step(self, problem: Problem, path: Path, rate: Scalar) -> Path:
        new, distance = self, (_next_stop(problem, path) - path.t) - path.t_carry
        if _has_timed_steps(problem):
            new, distance = self._aim_at_step(problem, path, rate, distance)
        distance = jnp.where((distance != 0) & jnp.isfinite(distance), distance, 1)
        value = lax.stop_gradient(distance)
        return path.put(new.replace(pace=1 + (distance - value) / value))

    def _aim_at_step(
        self, problem: Problem, path: Path, rate: Scalar, to_stop: Scalar
    ) -> tuple["Stretch", Scalar]:
        """The new `Stretch`, and the gap of the rates' next step in time, or `to_stop`
        if the stop comes first."""
        old, setting, now, rate = constant((self, problem, path, rate))
        measure = gauge(setting, now, DISCONTINUOUS, ["rates"], tables=False)
        gaps = measure(now.t, now.xc, now.xc)
        waits = jnp.where(gaps.is_timed, -gaps.gap / gaps.slope, jnp.nan)
        reached = jnp.isfinite(waits) & (jnp.abs(gaps.gap) <= _REACHED * gaps.noise)
        least = _least_distance(setting, now, rate)
        at_anchor = old.is_on_stop | reached.any()
        too_near = jnp.where(at_anchor, now.t + (rate > 0) * least, old.too_near)
        usable = (waits > jnp.maximum(too_near - now.t, 0)) & ~reached
        usable &= waits + least < lax.stop_gradient(to_stop)
        entry, is_aimed = jnp.argmin(jnp.where(usable, waits, jnp.inf)), usable.any()

        own, t, xd = problem.derivative.only_if(is_aimed, (problem, path.t, path.xd))
        reader = Prober(DISCONTINUOUS, tables=False)
        probes = probes_at(reader, own, now._replace(xd=xd), ["rates"], t, now.xc)
        gap = (flatten(probes) - gaps.edge)[entry].astype(t.dtype)
        return self.replace(too_near=too_near), jnp.where(is_aimed, gap, to_stop)

    def review(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Review | None:
        """A gap that is curved in time is closed over several steps, each of which
        corrects the pace of the step before."""
        if not _has_timed_steps(problem):
            return None
        (start, end, span), h = measured(move), lax.stop_gradient(move.elapsed)
        g0, _, g1, d1 = span.course
        is_curved = start.is_timed & start.is_step & (start.slope != end.slope)
        closes = is_curved & (d1 < 0) & (g1 > 0) & (g0 > _FAR * span.zone)
        is_cut = plan.active & (closes & (g1 < _LEAST_LEFT * g0)).any()
        onward = jnp.where(closes, g1 / -d1, jnp.inf).min()
        limits = _LONGEST_SHARE * h * onward, _LONGEST_SHARE * h

        def conclude(path: Path, move: Move, good: Flag, accepted: Flag) -> tuple:
            limit = jnp.select([accepted, is_cut], limits, self.longest_next_step)
            limit = jnp.where(limit > 0, limit, jnp.inf)
            return path.put(self.cut_to(limit)), move

        return Review(~is_cut, conclude)

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        stop = _next_stop(problem, before)
        is_on_stop = jnp.where(moved, path.t >= stop, self.is_on_stop)
        exact = jnp.where(is_on_stop, stop, before.t + move.elapsed)
        t = lax.stop_gradient(path.t) + (exact - lax.stop_gradient(exact))
        path = path._replace(t=jnp.where(moved, t, path.t))
        return path.put(self.replace(is_on_stop=is_on_stop))

    def timing(self, problem: Problem, path: Path) -> list:
        """The distance between two stops that are too near to stretch."""
        if not (schedule := path.find(Schedule)):
            return []
        setting, now = constant((problem, path))
        rate = rates.checked(setting, now)[1].intensity
        least = (rate > 0) * _least_distance(setting, now, rate)
        stops = problem.t1, path.next_save, schedule.next_stop(problem, path)
        gaps = [stop - path.t for stop in stops]
        return [jnp.where(self.is_on_stop & (gap <= least), gap, 0) for gap in gaps]


def _has_timed_steps(problem: Problem) -> bool:
    wanted = {("rates", kind, TIME) for kind in DISCONTINUOUS}
    return not wanted.isdisjoint(problem.signature.probes)


def _next_stop(problem: Problem, path: Path) -> Scalar:
    stop = jnp.minimum(problem.t1, path.next_save)
    if schedule := path.find(Schedule):
        own = schedule.next_stop(problem, path)
        stop = jnp.where(own < stop, own, stop)
    return stop


def _least_distance(problem: Problem, path: Path, rate: Scalar) -> Scalar:
    span = jnp.where(problem.t1 < jnp.inf, problem.t1, path.t) - problem.t0
    return _FEWEST_JUMPS * jnp.minimum(span, 1 / lax.stop_gradient(rate))
