"""The derivative of a path that crosses a step of its flow or its rates.

If the flow changes from F⁻ to F⁺ at a moment that moves by dτ, the state gains
(F⁻ - F⁺) dτ. A path crosses each switch in one very short step, so that term becomes
the derivative of that step. At fixed draws the integrated rate gains a term of the same
form. At fixed jump times a rate's step has a further term, from the jumps that dτ would
add, which no single path shows: `stretch.py` keeps the step's time still, or else the
derivative is refused.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from pdmpjax._compilers.trace.probes import SWITCHES, Prober
from pdmpjax._engine.core import rates
from pdmpjax._engine.core.parts import Flag, Scalar, add_up, any_of, constant, select
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import StepReviewer
from pdmpjax._engine.core.steps import Move, Review, StepPlan
from pdmpjax._engine.ode.stepper import Stepper
from pdmpjax._engine.ode.watching.gaps import Flags, Gaps, Values, flatten
from pdmpjax._engine.ode.watching.reading import probes_at, watched
from pdmpjax._engine.ode.watching.switches import Switches, measured

from .breaks import AROUND, is_step

# The two sides of a switch are sampled this many widths of its zone away.
_BEYOND = 10
# A crossing that takes more than this share of a usual step has no single moment, so
# its derivative is not followed.
_SLOWEST = 0.1
# A gap's slope is steady if it changes by less than this share over a crossing.
_STEADY = 0.02
# Switches that are crossed together count as one if the tangents of their times differ
# by less than this many times the crossing's duration.
_SAME_MOMENT = 1e3


class Crossings(Feature, StepReviewer):
    is_armed: Flags  # the switch lies ahead, and has not been accounted for
    nearest: Values  # the switch's least gap since it was accounted for
    # Only the tangents of these two matter. The derivative is refused if `unseen` has
    # any tangent, or if the tangent of `drift` exceeds 1 in size.
    unseen: Scalar
    drift: Scalar

    has_tangent: ClassVar[bool] = True

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        zero = jnp.zeros_like(path.t)
        like = path.get(Switches).widened
        return path.put(cls(like > 0, like, zero, zero))

    def review(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Review:
        setting, now, way = constant((problem, path, move))
        start, end, span = measured(move)
        g0, d0, g1, d1 = span.course
        # A switch lies ahead again once a step or a jump has led away from it.
        is_armed = self.is_armed | (g0 > lax.stop_gradient(self.nearest) + span.zone)
        # In max(x, 0) > 0 the step rests on its edge, and comes when the kink does.
        rests = (start.is_step & (start.gap == 0) & (start.slope == 0)).any()
        ahead = is_armed & (start.is_step | rests) & (d0 < 0)
        arrives = ahead & span.is_hop & (g1 <= end.noise)
        crosses, entry = arrives.any(), jnp.argmax(arrives * (1 + start.is_step))
        width = jnp.where(
            crosses, _BEYOND * (span.zone / jnp.abs(start.slope))[entry], 0
        )
        # Whatever switches within that width is part of the same crossing.
        together = crosses & ahead & (g0 <= width * jnp.abs(start.slope))
        delays = _delays(problem, path, start, together)
        sides = _Sides(setting, now, way, width)

        # Landing on a switch shortens the steps. The short steps say nothing of the
        # model's own pace, unless the gap's slope changes, as it does where the path
        # only grazes the switch.
        stepper = now.get(Stepper)
        is_steady = (jnp.abs(d1 - d0) <= _STEADY * jnp.abs(d0))[entry]
        pace = jnp.maximum(stepper.dt, is_steady * stepper.proven_dt)
        is_slow = width > _SLOWEST * pace
        is_slow &= start.is_step[entry] | sides.any_step
        unfollowed = is_slow | sides.fires_boundary
        if not problem.derivative.moves_times:
            unfollowed |= sides.rates_step
        # `Stretch` holds a step in time still but for rounding, so a small tangent of
        # its delay is allowed.
        is_loose = start.is_timed[entry] & ~is_slow
        lateness = jnp.where(unfollowed, delays[entry], 0)
        apart = jnp.where(together & sides.any_step, delays - delays[entry], 0)
        drift = jnp.where(is_loose, lateness, 0) + apart @ _weights(apart)
        slides = now.get(Switches).bounce_score > 0
        new = Crossings(
            is_armed & ~together,
            jnp.where(is_armed, g0, jnp.minimum(self.nearest, g0)),
            jnp.where(is_loose, 0, lateness) + jnp.where(slides, add_up(path.xc), 0),
            drift / jnp.where(crosses, _SAME_MOMENT * width, 1),
        )

        def conclude(path: Path, move: Move, good: Flag, accepted: Flag) -> tuple:
            crossed = sides.moved(problem, path, move, delays[entry])
            move = select(crosses & sides.any_step, crossed, move)
            move = move._replace(crossing=(crosses & sides.any_step, delays[entry]))
            return path.put(select(accepted, new, self)), move

        return Review(jnp.array(True), conclude)


def _weights(values: Values) -> Values:
    """Unequal weights, so that tangents do not cancel in a sum."""
    return jnp.sqrt(2 + jnp.arange(values.size, dtype=values.dtype))


def _delays(problem: Problem, path: Path, start: Gaps, wanted: Flags) -> Values:
    """Zeros, whose tangents say how much later each switch comes."""
    inputs = problem, path.t, path.xc, path.xd
    own, t, xc, xd = problem.derivative.only_if(wanted.any(), inputs)
    names = watched(problem, SWITCHES)
    probes = probes_at(Prober(SWITCHES), own, path._replace(xd=xd), names, t, xc)
    levels = jnp.where(wanted, flatten(probes).astype(t.dtype), 0)
    return (lax.stop_gradient(levels) - levels) / jnp.where(wanted, start.slope, 1)


class _Sides:
    """The model just before and just after a crossing. Nothing here has a tangent."""

    def __init__(self, problem: Problem, path: Path, move: Move, width: Scalar) -> None:
        assert move.flows is not None
        system, first = problem.system, move.flows[0]

        def sample(offset: Scalar) -> tuple:
            t = jnp.clip(path.t + offset, problem.t0, problem.t1)
            pairs = zip(path.xc, first, strict=True)
            xc = tuple(x + jnp.where(offset == 0, 0, offset * f) for x, f in pairs)
            past = path.past(problem, t)
            walls = (
                [system.boundaries(t, xc, path.xd)] if system.has("boundaries") else []
            )
            total = rates.intensity(
                problem, path, rates.total_at(problem, path, t, xc, past)
            )
            return (
                system.flow(t, xc, path.xd, past),
                system.rates(t, xc, path.xd, past),
                walls,
                total,
                [system.integrands(t, xc, path.xd)] if system.functionals else [],
            )

        offsets = width * jnp.array(AROUND, width.dtype)
        self.flows, channels, walls, self.totals, self.integrands = jax.vmap(sample)(
            offsets
        )
        self.rates_step = any_of(is_step(x).any() for x in channels)
        self.fires_boundary = any_of(
            (is_step(x) & ((x[1] > 0) != (x[2] > 0))).any() for x in walls
        )
        self.any_step = self.rates_step | any_of(
            is_step(x).any() for x in (*self.flows, *self.integrands)
        )

    def moved(self, problem: Problem, path: Path, move: Move, delay: Scalar) -> Move:
        """The move with the tangent of one that switches its slopes at `delay`."""
        rest = move.elapsed - delay

        def gain(start: ArrayLike, end: Array, slopes: Array) -> Array:
            before, after = (jnp.where(jnp.isfinite(x), x, 0) for x in slopes[1:3])
            line = start + before * delay + after * rest
            return lax.stop_gradient(end) + (line - lax.stop_gradient(line))

        move = move._replace(xc=tuple(map(gain, path.xc, move.xc, self.flows)))
        for slopes in self.integrands:
            gained = gain(0, move.integrals["functionals"], slopes)
            move = move._replace(integrals=move.integrals | {"functionals": gained})
        if problem.derivative.moves_times:
            move = move._replace(used=gain(0, move.used, self.totals))
        return move
