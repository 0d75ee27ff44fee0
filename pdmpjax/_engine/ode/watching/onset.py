"""The first step away from a root, power or logarithm whose argument is zero.

A Weibull hazard is a power of an age that each jump sets to zero. At that point the
hazard or its derivative may be infinite, and no Runge-Kutta step can begin there. So
the first step never evaluates the model at its start. It takes each slope to be

    f(s) = a + c s^q,    q > -1,

at the time s since the start, and integrates that form exactly. Samples at s = h, h/2
and h/4 give q and c, as in Aitken's extrapolation, and one more at h/8 gives the error.
The form is exact for a constant plus a power, and of second order for a smooth slope.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pdmpjax._compilers.trace.probes import SINGULAR, TIME, Kind, Prober
from pdmpjax._compilers.trace.rounding import Noise, typical_errors
from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core.parts import Flag, Parts, Scalar, constant, largest, select
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver, JumpObserver, Singular
from pdmpjax._engine.core.steps import Move, Outcome, Point, StepPlan
from pdmpjax._engine.ode import clocks
from pdmpjax._engine.ode.stepper import Stepper
from pdmpjax._model.status import Status
from pdmpjax._model.structure import has_users_code

from .reading import probes_at, watched

_SHARES = 1, 1 / 2, 1 / 4, 1 / 8
# The shortest step moves the argument by this many of its rounding errors. With fewer
# the last sample could round to zero, and with more, early jumps are placed less well.
_ROUNDINGS = 32
# The first try is at least this many shortest steps long, so that rounding does not
# hide the power q.
_FIRST_TRY = 1000


class Onset(Feature, Singular, FlowObserver, JumpObserver):
    """`shortest` is the least time over which the argument is seen to leave zero."""

    is_on: Flag  # the path still stands at the zero
    shortest: Scalar  # or 0 if this wait did not begin at a zero
    flow: Parts  # at the zero, with 0 for what is not finite

    @classmethod
    def is_needed(cls, problem: Problem) -> bool:
        """Whether t or xc moves a branch point's argument. The library's own formulas
        already guard a power of an amount, so in those only the time counts."""
        names = set(watched(problem, SINGULAR)) - problem.signature.regular
        is_users = has_users_code(problem.system)
        return any(
            name in names and kind is Kind.BRANCH and (is_users or marks == TIME)
            for name, kind, marks in problem.signature.probes
        )

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return _begun(path, _look(problem, path), jnp.array(True))

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        new = if_any(outcome.jumped, lambda: _look(problem, path))
        return _begun(path, select(outcome.jumped, new, self), outcome.jumped)

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        """End the onset, unless a stop came so soon that the argument still rounds to
        0."""
        is_short = moved & self.is_on & (move.elapsed <= self.shortest)
        stays = ~moved | (move.elapsed * _ROUNDINGS < 2 * self.shortest)
        # If most jumps come within the shortest step, the time cannot place them.
        path = path.fail_if(is_short & (move.used > 0.5), Status.PRECISION)
        return path.put(self.replace(is_on=self.is_on & stays))

    def is_at_zero(self) -> Flag:
        return self.is_on

    def began_at_zero(self) -> Flag:
        return self.shortest > 0

    def just_after(self, path: Path) -> tuple[Scalar, Parts]:
        pairs = zip(path.xc, self.flow, strict=True)
        ahead = path.t + self.shortest, tuple(x + self.shortest * f for x, f in pairs)
        return select(self.is_on, ahead, (path.t, path.xc))


def _look(problem: Problem, path: Path) -> Onset:
    """An `Onset`, on if the flow moves a singular function's argument off zero."""
    problem, path = constant((problem, path))
    flow = problem.system.flow(path.t, path.xc, path.xd, path.past(problem, path.t))
    flow = tuple(jnp.where(jnp.isfinite(x), x, 0) for x in flow)
    span = jnp.where(problem.t1 < jnp.inf, problem.t1 - problem.t0, 1)
    names = watched(problem, SINGULAR)

    def shortest(t: Scalar, xc: Parts, flow: Parts) -> Scalar:
        def change(reader: Prober, along: tuple) -> tuple[list, list]:
            def arguments(t: Scalar, xc: Parts) -> list[Array]:
                return [x.value for x in probes_at(reader, problem, path, names, t, xc)]

            return jax.jvp(arguments, (t, xc), along)

        values, speeds = change(Prober(SINGULAR), (jnp.ones_like(t), flow))
        _, noises = change(Noise(SINGULAR), typical_errors((t, xc)))
        times = (
            jnp.where(
                (value == 0) & (speed != 0) & jnp.isfinite(speed),
                jnp.fmax(_ROUNDINGS * jnp.abs(noise / speed), problem.eps * span),
                0,
            )
            for value, speed, noise in zip(values, speeds, noises, strict=True)
        )
        return problem.eps * largest(times).astype(t.dtype)

    least = scalarised(shortest, path.t, path.xc, flow)
    return Onset(least > 0, least, flow)


def _begun(path: Path, onset: Onset, is_new: Flag) -> Path:
    stepper = path.get(Stepper)
    dt = jnp.maximum(stepper.dt, is_new * _FIRST_TRY * onset.shortest)
    return path.put(stepper.replace(dt=dt)).put(onset)


class FirstStep(NamedTuple):
    slope: Point  # the mean over the step
    error: Point  # of that mean
    span: Scalar  # the time of the latest sample
    inside: Point  # at the time `span`, where the model is regular
    stop: Scalar  # the plan's, or later if the samples need that


def first_step(problem: Problem, path: Path, plan: StepPlan, h: Scalar) -> FirstStep:
    """The step of the length h in time. The state at the samples comes from two
    rounds of Picard's iteration, whose last change counts as an error too."""
    onset, origin = path.get(Onset), clocks.origin(problem, path)
    span = jnp.maximum(h, onset.shortest)
    times = span * np.array(_SHARES, h.dtype)
    stop = jnp.maximum(plan.stop, path.t + 2 * onset.shortest)
    args = problem, path, plan._replace(stop=stop)

    def point(s: Scalar, mean: Parts) -> Point:
        pairs = zip(path.xc, mean, strict=True)
        return origin._replace(xc=tuple(x + s * f for x, f in pairs))

    def improve(old: tuple[Point, Point], _: None) -> tuple[tuple[Point, Point], Point]:
        slopes = lax.map(
            lambda at: clocks.field(at[0], point(*at), args), (times, old[0].xc)
        )
        fits = jax.tree.map(_fitted, slopes)
        new = jax.tree.transpose(jax.tree.structure(slopes), None, fits)
        return new, jax.tree.map(lambda x: x[0], new[0])

    guess = jax.tree.map(jnp.zeros_like, origin)._replace(xc=onset.flow)
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, times.shape + x.shape), guess)
    (_, misfit), rounds = lax.scan(improve, (rows, guess), length=2)
    slope = jax.tree.map(lambda x: x[1], rounds)

    def error(misfit: Array, means: Array) -> Array:
        """The error of a mean slope. An error that the rounding of the argument
        explains is dropped, since no shorter step would mend it."""
        total = misfit + (means[1] - means[0])
        size, rounding = constant((total, means[1] * (onset.shortest / span)))
        # A slope that fits says nothing of its tangent, which keeps its own error.
        total -= jnp.where(jnp.abs(size) < jnp.abs(rounding), size, 0)
        return jnp.where(h <= onset.shortest, 0, total)

    errors = jax.tree.map(error, misfit, rounds)
    # A jump that comes within the shortest step is made at that step's end.
    most = problem.derivative.timing(plan.dependent_span / jnp.where(h > 0, h, 1))
    is_sudden = (h <= onset.shortest) & (slope.dependent > most)
    slope = slope._replace(dependent=jnp.where(is_sudden, most, slope.dependent))
    return FirstStep(slope, errors, span, point(span, slope.xc), stop)


def _fitted(f: Float[Array, "4 ..."]) -> tuple[Float[Array, "4 ..."], Array]:
    """The means of a + c s^q from 0 to each sample, and the error of the first.

    The difference d between a sample and the next falls by r = 2^-q from one to the
    next, and the mean up to a sample is f - w d, with w = q / ((q + 1) (1 - r)).
    """
    d = f[:-1] - f[1:]
    # The ratios must be positive, and below 2 for the integral to be finite.
    sign = jnp.sign(d[0])
    fits = ((sign * d[1:] > 0) & (sign * d[1:] < 2 * sign * d[:-1])).all(0)
    r = jnp.where(fits, d[1:], 1) / jnp.where(fits, d[:-1], 2)
    q = -jnp.log2(r)
    is_log = jnp.abs(q) < 1e-3  # where q / (1 - r) is nearly 0 / 0
    ratio = jnp.where(is_log, 1 / math.log(2) + q / 2, q / jnp.where(is_log, 1, 1 - r))
    w = ratio / (q + 1)
    means = f - w[0] * jnp.concatenate([d, r[1:] * d[2:]])
    error = jnp.where(fits, (w[0] - w[1]) * d[0], d[0] - 2 * d[1])
    diverges = ~fits & (jnp.abs(f[1:]) > 1.99 * jnp.abs(f[:-1])).all(0)
    return jnp.where(diverges, jnp.nan, means), error
