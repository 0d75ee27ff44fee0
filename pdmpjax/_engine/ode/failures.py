"""Finding out why a path stopped. It is costly, so the loops ask now and then.

The diagnosis seldom runs, so it uses `lax.map`, whose code is quick to compile.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from pdmpjax._compilers.xla.private import any_in_batch
from pdmpjax._engine.core.parts import (
    Count,
    Flag,
    Parts,
    Scalar,
    add_up,
    all_finite,
    constant,
)
from pdmpjax._engine.core.path import PAUSED, RUNNING, STIFF, STUCK, SUSPECT, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import ExtraDraws
from pdmpjax._model.status import Status

from . import tolerance
from .stepper import Stepper
from .stiffness import is_held_back
from .watching.switches import CROWDED, Switches, has_timed_steps

# The error of a state can build up to this many tolerances. With fewer, solver error
# would be reported as a rate out of range. With more, a wrong rate could be forgiven.
_ERROR_GROWTH = 100
# A pulse matters if it adds this share to a state, or this many expected jumps.
_NOTICEABLE = 1e-2


def inspect(problem: Problem, path: Path) -> Path:
    """Turn SUSPECT, STUCK and PAUSED into a cause, or let the path run on."""

    def diagnose() -> tuple[Count, Scalar]:
        setting, now = constant((problem, path))
        status, noise = now.status, now.rate_noise
        if setting.signature.n_channels:
            verdict, seen = _judge_rates(setting, now)
            noise = jnp.where(status == SUSPECT, seen, noise)
            status = jnp.where(status == SUSPECT, verdict, status)
        verdict = jnp.where(status == STUCK, _why_stuck(setting, now), status)
        if now.find(Switches) and has_timed_steps(setting):
            is_lost = now.get(Switches).is_crowded & _is_in_brief_pulse(setting, now)
            verdict = jnp.where(
                (status == PAUSED) & is_lost, int(Status.PRECISION), verdict
            )
        if setting.may_restart:
            limited, by_far = is_held_back(setting, now)
            out_of_steps = (verdict == Status.MAX_STEPS) & limited
            stiff = ((verdict == PAUSED) & by_far) | out_of_steps
            verdict = jnp.where(stiff, STIFF, verdict)
        verdict = jnp.where(verdict == PAUSED, RUNNING, verdict)
        return verdict, noise

    waiting = any_in_batch(path.status < RUNNING)
    status, noise = lax.cond(waiting, diagnose, lambda: (path.status, path.rate_noise))
    return path._replace(status=status, rate_noise=noise)


def _first_cause(*causes: tuple[Any, int], otherwise: int) -> Count:
    status = jnp.int32(otherwise)
    for condition, cause in reversed(causes):
        status = jnp.where(condition, jnp.int32(cause), status)
    return status


def _judge_rates(problem: Problem, path: Path) -> tuple[Count, Scalar]:
    """The status of a SUSPECT path, and its new `rate_noise`. A rate out of range is
    forgiven if the state's tolerance explains it."""
    past = path.past(problem, path.t)

    def rates_near(signs: Array) -> PyTree:
        signs = jnp.where(path.status == SUSPECT, signs, 0)
        xc = _nudged(problem, path, signs)
        t = path.t * (1 + 4 * problem.eps * signs[0])
        channels = problem.system.rates(t, xc, path.xd, past)
        excesses = path.ask(ExtraDraws, lambda each: each.excess(path, channels))
        return jnp.hstack(channels), jnp.array([-jnp.inf, *excesses], t.dtype).max()

    signs = jnp.array([[0, 0], [1, 1], [-1, -1], [1, -1], [-1, 1]], path.t.dtype)
    near, excess = lax.map(rates_near, signs)
    rounding = 4 * problem.eps * jnp.maximum(near[0].sum(), _usual_rate(problem, path))
    status = _first_cause(
        (~jnp.isfinite(near[0].sum()), Status.RATE_NOT_FINITE),
        (jnp.any(jnp.nanmax(near, axis=0) < -rounding), Status.NEGATIVE_RATE),
        (jnp.nanmin(excess) > rounding, Status.BOUND_EXCEEDED),
        otherwise=RUNNING,
    )
    deficit = jnp.where(near[0] < 0, -near[0], 0).sum()
    return status, 2 * jnp.maximum(deficit, excess[0]) + rounding


def _usual_rate(problem: Problem, path: Path) -> Scalar:
    """A rate that is not small, in whatever units the time has."""
    span = jnp.where(problem.t1 < jnp.inf, problem.t1, path.t) - problem.t0
    return jnp.where(span > 0, 1 / span, 0)


def _nudged(problem: Problem, path: Path, signs: Array) -> Parts:
    """`xc` moved by its possible error, with one sign for the even components and one
    for the odd."""
    sizes, stepper = tuple(map(jnp.abs, path.xc)), path.find(Stepper)
    floors = tolerance.absolute(problem)
    if problem.method.atol is None and stepper is not None:
        # A component that passes zero still has the errors of its larger values.
        flow = problem.system.flow(path.t, path.xc, path.xd, path.past(problem, path.t))
        noise = tolerance.flow_noise(problem, path, path.t, path.xc)
        moves = tuple(stepper.instant(problem) * jnp.abs(part) for part in flow)
        limits = tolerance.allowed(
            problem, tuple(0 * x for x in sizes), noise, stepper.recent_dt
        )
        floors = tuple(map(jnp.add, limits, moves))
    nudged = []
    for offset, (part, size, floor) in enumerate(
        zip(path.xc, sizes, floors, strict=True)
    ):
        sign = signs[(offset + jnp.arange(part.size)) % 2].reshape(part.shape)
        share = jnp.minimum(_ERROR_GROWTH * problem.method.rtol, 0.01)
        nudged.append(part + sign * (share * size + _ERROR_GROWTH * floor))
    return tuple(nudged)


def _is_in_brief_pulse(problem: Problem, path: Path) -> Flag:
    """Whether a rate or the flow has a pulse here, a few roundings of t wide."""
    tick, past = problem.eps * jnp.abs(path.t), path.past(problem, path.t)

    def model_at(ticks: Scalar) -> Array:
        t = jnp.clip(path.t + ticks * tick, problem.t0, problem.t1)
        state = t, path.xc, path.xd, past
        parts = problem.system.flow(*state) + problem.system.rates(*state)
        return jnp.abs(jnp.hstack([tick[None][:0], *(x.ravel() for x in parts)]))

    ticks = jnp.arange(-4 * CROWDED, 4 * CROWDED + 1, dtype=tick.dtype) / 2
    values = jax.vmap(model_at)(ticks)
    # Each value is compared with the higher of the minima to its left and right.
    sides = jnp.maximum(lax.cummin(values), lax.cummin(values, reverse=True))
    excess = jnp.where(values > 2 * sides, values - sides, 0).sum(0) * tick / 2
    is_brief = (values > 2 * sides).mean(0) < 0.25
    sizes = [jnp.abs(part).ravel() for part in path.xc]
    draws = jnp.ones(problem.signature.n_channels, tick.dtype)
    return jnp.any(is_brief & (excess > _NOTICEABLE * jnp.hstack([*sizes, draws])))


def _why_stuck(problem: Problem, path: Path) -> Count:
    out_of_steps = path.idle_steps > problem.method.max_steps
    if (stepper := path.find(Stepper)) is None:
        endless = jnp.isinf(problem.t1)
        return _first_cause((endless, Status.NO_NEXT_JUMP), otherwise=Status.MAX_STEPS)
    system, age, switches = problem.system, stepper.age, path.find(Switches)
    past = path.past(problem, path.t)
    flow = system.flow(path.t, path.xc, path.xd, past)

    def look(ahead: Scalar) -> tuple[Flag, Flag, Flag, Scalar]:
        t = jnp.minimum(path.t + ahead, problem.t1)
        moves = [jnp.where(ahead > 0, ahead * f, 0) for f in flow]
        xc = tuple(x + move for x, move in zip(path.xc, moves, strict=True))
        there = system.flow(t, xc, path.xd, past)
        if system.functionals:
            there += (system.integrands(t, xc, path.xd),)
        flow_nan = add_up(jnp.isnan(f) for f in there) > 0
        total = add_up(system.rates(t, xc, path.xd, past)) + 0 * t
        return jnp.asarray(flow_nan), ~all_finite(there), ~jnp.isfinite(total), total

    tick = problem.eps * jnp.maximum(jnp.abs(path.t), age) + stepper.dt
    tick = jnp.where(path.status == STUCK, tick, 0)
    flow_nan, flow_bad, rate_bad, total = lax.map(
        look, tick * np.array([0, 16, 1024], tick.dtype)
    )
    limit = float(jnp.finfo(age.dtype).max) ** 0.25
    huge = jnp.greater(add_up(jnp.abs(part) for part in path.xc), limit)
    # At this rate the jump is further off than all the steps so far have come.
    dying = jnp.isinf(problem.t1) & (total[0] * age < 0.1 * path.hazard_left)
    return _first_cause(
        (huge & flow_bad.any(), Status.BLOW_UP),
        (flow_nan.any() | flow_bad[0], Status.FLOW_NOT_FINITE),
        ((rate_bad & ~flow_bad).any() & ~huge, Status.RATE_NOT_FINITE),
        (switches.slides if switches else False, Status.SLIDING),
        (out_of_steps & dying, Status.NO_NEXT_JUMP),
        (out_of_steps, Status.MAX_STEPS),
        otherwise=Status.BLOW_UP,
    )
