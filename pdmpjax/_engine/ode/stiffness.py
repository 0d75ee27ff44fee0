"""Deciding, for `AutoStiff`, whether a path's next step should be implicit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdmpjax._compilers.trace.plain import Plain
from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core import rates
from pdmpjax._engine.core.parts import (
    Count,
    Flag,
    Parts,
    Scalar,
    add_up,
    all_finite,
    constant,
    largest,
    select,
)
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver
from pdmpjax._engine.core.steps import Move, StepPlan

from .stepper import Stepper
from .watching.reading import between_jumps, read_method

# An explicit step longer than this many relaxation times is limited by stability. Tsit5
# settles near 3.5, so a higher limit would never be met, and one under 1 is met by
# steps that accuracy limits.
_STABILITY_LIMIT = 2.0
# An implicit step pays if the next event is at least this many relaxation times away.
_FAR = 200
# A path takes implicit steps while it has this many `votes`. With fewer it would switch
# back and forth, and each further vote costs a step of the wrong solver.
_VOTES = 3
# Starting the run again with `AutoStiff` pays if this many relaxation times are left.
_LONG = 2e4
# The turns of the power iteration in `is_held_back`, which has no earlier guess.
_TURNS = 12


class Stiffness(Feature, FlowObserver):
    mode: Parts  # a power iteration's guess at the flow's fastest mode
    votes: Count  # recent steps that were stiff, less those that were not

    @property
    def implicit(self) -> Flag:
        return self.votes >= _VOTES

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls(_generic(path.xc), jnp.int32(0)))

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        """One turn of the power iteration, at the cost of a derivative of the flow."""
        if not path.xc or plan is None:
            return path
        problem, now, plan = constant((problem, path, plan))
        mode, speed = _turn(problem, now, self.mode)
        limited = speed * now.get(Stepper).dt > _STABILITY_LIMIT
        far = (speed * (plan.stop - now.t) > _FAR) & (speed > _FAR * plan.rate)
        stiff = limited & (far | (now.idle_steps > problem.method.max_steps // 10))
        votes = jnp.clip(self.votes + select(stiff, 1, -1), 0, 2 * _VOTES - 1)
        return path.put(select(moved, Stiffness(mode, votes), self))


def is_held_back(problem: Problem, path: Path) -> tuple[Flag, Flag]:
    """Whether stability limits the explicit solver's steps, and whether it does so by
    enough, and for long enough, that a new run pays."""
    mode, dt = _generic(path.xc), path.get(Stepper).recent_dt

    def turn(mode: Parts, _: None) -> tuple[Parts, Scalar]:
        mode, speed = _turn(problem, path, mode)
        return mode, jnp.log(speed)

    _, logs = lax.scan(turn, mode, length=_TURNS)
    # A pair of complex modes makes the estimates alternate.
    speed = jnp.exp(logs[_TURNS // 2 :].mean())
    limited = (speed * dt > _STABILITY_LIMIT) & (speed * dt < _FAR)
    rate = rates.checked(problem, path)[1].intensity
    is_far = (speed > _FAR * rate) & (speed * (problem.t1 - path.t) > _LONG)
    return limited, limited & is_far


def _turn(problem: Problem, path: Path, mode: Parts) -> tuple[Parts, Scalar]:
    """A better guess at the fastest mode, and its rate. Zero if there is none.

    This is one turn of the power iteration, v to J v / |J v|, whose growth tends to the
    spectral radius of the flow's Jacobian J. An explicit step is limited by stability
    when its length times that radius is near 3. The mode is relative to the state, so
    that units play no part.
    """
    past, dt = path.past(problem, path.t), path.get(Stepper).recent_dt
    method = between_jumps(problem.system)["flow"]

    def flow(xc: Parts) -> Parts:
        return read_method(Plain(), method, path.t, xc, past, path.xd)[0]

    first = problem.system.flow(path.t, path.xc, path.xd, past)
    sizes = [jnp.abs(x) + dt * jnp.abs(f) for x, f in zip(path.xc, first, strict=True)]
    # A component that rests at zero has no size of its own, and borrows the least.
    least = 1 / largest(jnp.where(size > 0, 1 / size, 0) for size in sizes)
    sizes = [jnp.where(size > 0, size, jnp.minimum(least, 1)) for size in sizes]
    along = tuple(map(jnp.multiply, mode, sizes))
    _, image = jax.jvp(lambda xc: scalarised(flow, xc), (path.xc,), (along,))

    def by_difference() -> Parts:
        """The derivative of 1 / (1 + exp(x)) is NaN once exp overflows."""
        share = problem.eps**0.5
        near = flow(tuple(x + share * v for x, v in zip(path.xc, along, strict=True)))
        return tuple(
            jnp.where(jnp.isfinite(exact), exact, (new - old) / share)
            for exact, new, old in zip(image, near, first, strict=True)
        )

    is_broken = all_finite(first) & ~all_finite(image)
    pairs = zip(if_any(is_broken, by_difference, lambda: image), sizes, strict=True)
    scaled = [dt * (x / size) for x, size in pairs]
    growth = jnp.sqrt(add_up(map(jnp.square, scaled)))
    usable = (growth > 0) & (growth < jnp.inf)
    pairs = zip(scaled, _generic(path.xc), strict=True)
    mode = tuple(jnp.where(usable, x / growth + 1e-6 * y, y) for x, y in pairs)
    return mode, jnp.where(usable, growth / dt, 0)


def _generic(xc: Parts) -> Parts:
    """A vector with some of every mode in it. 2.4 is the golden angle."""
    return tuple(
        jnp.asarray(np.cos(k + 2.4 * np.arange(x.size)).reshape(x.shape), x.dtype)
        for k, x in enumerate(xc)
    )
