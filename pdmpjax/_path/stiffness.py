"""Deciding, for `AutoStiff`, whether a path's next step should be implicit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from . import history
from .clocks import Plan
from .parts import Parts, add_up, constant, select
from .problem import Count, Flag, Path, Problem

# An explicit step longer than this many relaxation times is limited by stability.
_STABILITY_LIMIT = 2.0
# An implicit step pays if the next event is at least this many relaxation times away.
_FAR = 200
_VOTES = 3


class Stiffness(NamedTuple):
    mode: Parts  # a power iteration's guess at the flow's fastest mode
    votes: Count  # recent steps that were stiff, less those that were not

    @property
    def implicit(self) -> Flag:
        return self.votes >= _VOTES


def start(path: Path) -> Stiffness:
    return Stiffness(_generic(path.xc), jnp.int32(0))


def _generic(xc: Parts) -> Parts:
    """A vector with some of every mode in it."""
    return tuple(
        jnp.cos(k + 2.4 * jnp.arange(x.size, dtype=x.dtype)).reshape(x.shape)
        for k, x in enumerate(xc)
    )


def watch(problem: Problem, path: Path, plan: Plan, accepted: Flag) -> Path:
    """One turn of the power iteration, at the cost of one derivative of the flow."""
    if not path.xc:
        return path
    problem, now, plan = constant((problem, path, plan))
    old, past = now.stepper.stiffness, history.past(problem, now, now.t)
    _, image = jax.jvp(
        lambda xc: problem.system.flow(now.t, xc, now.xd, past), (now.xc,), (old.mode,)
    )
    speed = jnp.sqrt(add_up(map(jnp.square, image)))
    usable = (speed > 0) & (speed < jnp.inf)
    slowness = 1 / speed
    pairs = zip(image, _generic(now.xc), strict=True)
    mode = tuple(jnp.where(usable, x * slowness, 0) + 1e-6 * seed for x, seed in pairs)
    limited = usable & (speed * now.stepper.dt > _STABILITY_LIMIT)
    far = (speed * (plan.stop - now.t) > _FAR) & (speed > _FAR * plan.rate)
    stiff = limited & (far | (now.idle_steps > problem.method.max_steps // 10))
    votes = jnp.clip(jnp.where(stiff, old.votes + 1, old.votes - 1), 0, 2 * _VOTES - 1)
    new = select(accepted, Stiffness(mode, votes), old)
    return path._replace(stepper=path.stepper._replace(stiffness=new))
