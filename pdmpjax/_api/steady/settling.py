"""Judging from an ensemble's saves whether its law has stopped changing.

A process has settled at T if its states at T, 1.41 T and 2 T could be swapped for each
other: they have one law, and the nearer two are no more alike than the outer two. The
second test finds slow parts that have hardly begun to move. The burn-in is then 2 T,
since what is left of an exponential approach at T has been squared by that time. A
variable that is slower still has not moved at all, so the model is asked too
(`relaxation.py`).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from pdmpjax._compilers.trace.guarded import call_if
from pdmpjax._compilers.trace.plain import Plain
from pdmpjax._compilers.trace.walk import read
from pdmpjax._engine.core.draws import Seed, Stream, key_for
from pdmpjax._engine.core.parts import Count, Flag, Scalar, is_float
from pdmpjax._engine.core.problem import Problem
from pdmpjax._model.solution import Solution

from .dynamics import delays, dynamics, flat, held, jumped, memory
from .relaxation import remaining

# The saves, as shares of the horizon. Four of them make a doubling.
SAVES = 2 ** (np.arange(-24, 1) / 4)
# A change must exceed this many standard errors. With fewer, noise lengthens the
# burn-in, and with more a slow drift passes.
_STANDARD_ERRORS = 4
# A change counts only above _TOLERANCES * rtol times the value, plus _FADED times the
# component's largest mean size. Smaller changes may be the solver's error.
_TOLERANCES, _FADED = 10, 1e-6
# The tests see a channel's effect only after about this many firings over all paths.
_FIRINGS = 200
# The number of paths at whose states the model's methods are evaluated.
_LOOKED_AT = 128
# Bounds the work of `_is_read`: paths * components^2 * (1 + channels).
_MOST_TRIED = 2**26
_JUMPS = ("jump", "boundary_jump", "complete")
# The burn-in that an unsettled variable needs, in its relaxation times.
_RELAXATIONS = 6
# A model depends on the time if its flow, rates or boundaries change by more than the
# share _STEADY at any of the distances _FARTHER, which are in horizons.
_STEADY, _FARTHER = 1e-3, 4.0 ** np.arange(-1, 11) * 1.1


class Verdict(NamedTuple):
    burn_in: Scalar  # inf if the process has not settled
    changing: Count  # an unsettled component, or -1 if the model reads the time
    needed: Scalar  # the horizon at which every channel would have been seen
    rarest: Count  # the channel that needs the longest horizon


def judge(
    problem: Problem,
    seed: Seed,
    paths: Solution,
    horizon: Scalar,
    is_backward: bool,
    reads: Callable | None,
) -> Verdict:
    """Find the shortest burn-in that a trial's saves support. `reads(t, xc, xd)` must
    settle, beside all that the model reads. With None the whole state must."""
    assert problem.ts is not None
    ts, states = problem.ts, held(paths)
    x = jax.vmap(jax.vmap(lambda state: flat(state, ts.dtype)))(states)
    moving, is_quiet = _is_moving(x, problem.method.rtol)
    some = jax.tree.map(lambda leaf: leaf[:_LOOKED_AT], states)
    last = jax.tree.map(lambda leaf: leaf[:, -1], some)
    counted = jnp.ones(x.shape[2], bool)
    if reads is not None:
        counted = _is_read(problem, seed, reads, ts[-1], some)
    moving &= counted
    slow = _time_to_relax(problem, seed, states, x, is_quiet, counted)

    def at(t: Scalar, states: PyTree) -> dict[str, Array]:
        return jax.vmap(lambda state: dynamics(problem, t, *state))(states)

    # The process has settled at a save only if nothing moves at a later one.
    stays = ~lax.cummax(moving.any(1).astype(int), reverse=True).astype(bool)
    longest = jax.vmap(lambda state: memory(problem, seed, ts[-1], *state))(last).max()
    lengths = horizon * jnp.asarray(SAVES[4:], ts.dtype)
    here, sign = (problem.t0, -1) if is_backward else (ts[-1], 1)
    away = here + sign * horizon * jnp.asarray(_FARTHER, ts.dtype)
    is_timed = _differ(at(here, last), jax.vmap(at, (0, None))(away, last), horizon)
    good = stays & (lengths >= jnp.maximum(4 * longest, slow.max())) & ~is_timed
    rates = jax.vmap(at, (0, 1))(ts, some)["rates"].mean(1).max(0)
    waits = jnp.append(jnp.where(rates > 0, _FIRINGS / len(x) / rates, 0), 0)
    return Verdict(
        jnp.where(good, lengths, jnp.inf).min(),
        jnp.where(is_timed, -1, jnp.argmax(jnp.where(moving[-1], jnp.inf, slow))),
        waits.max(),
        jnp.argmax(waits),
    )


def _time_to_relax(
    problem: Problem,
    seed: Seed,
    states: PyTree,
    x: Array,
    is_quiet: Array,
    counted: Array,
) -> Float[Array, " components"]:
    """The burn-in that each component needs, if the model says it has not settled."""
    assert problem.ts is not None
    t, last = problem.ts[-1], jax.tree.map(lambda leaf: leaf[:, -1], states)
    if problem.signature.unreadable:
        return jnp.zeros(x.shape[2], t.dtype)
    largest = jnp.abs(x).mean(0).max(0)
    sizes = jnp.where(largest > 0, largest, 1)
    # The drift leaves out what forced jumps do, and takes the past for the present.
    is_whole = ~_is_forced(problem, seed, t, last) & (problem.signature.n_lags == 0)
    left = remaining(problem, seed, t, last, sizes, counted & (is_whole | is_quiet))

    def is_clear(values: Array) -> Array:
        values /= jnp.abs(values).max(0)
        return values.sum(0) ** 2 > _limit(x) * jnp.square(values).sum(0)

    least = _TOLERANCES * problem.method.rtol * jnp.abs(x[:, -1]).mean(0)
    is_far = jnp.abs(left.way).mean(0) > least + _FADED * largest
    is_unsettled = is_far & (is_quiet | is_clear(left.way))
    needed = jnp.where(is_unsettled, _RELAXATIONS * left.time, 0)
    return jnp.where(is_quiet & is_clear(left.unchecked), jnp.inf, needed)


def _is_forced(problem: Problem, seed: Seed, t: Scalar, states: PyTree) -> Array:
    """Which components a boundary or a completion changes."""

    def changed(state: PyTree) -> Array:
        after = _after_jumps(problem, seed, t, state, ("boundary_jump", "complete"))
        return (after != flat(state, t.dtype)).any(0)

    return jax.vmap(changed)(jax.tree.map(lambda x: x[:_LOOKED_AT], states)).any(0)


def _after_jumps(
    problem: Problem, seed: Seed, t: Scalar, state: PyTree, names: tuple[str, ...]
) -> Float[Array, "jumps components"]:
    """The state after each jump of these methods that could happen."""
    signature, here = problem.signature, flat(state, t.dtype)
    possible = {
        "jump": dynamics(problem, t, *state)["rates"] > 0,
        "complete": jnp.ones(signature.n_channels, bool),
        "boundary_jump": jnp.ones(signature.n_boundaries, bool),
    }

    def after(name: str, index: Count, happens: Flag) -> Array:
        def plain(state: PyTree) -> Array:
            key = key_for(seed, Stream.JUMP, index)
            return flat(jumped(problem, name, t, state, index, key), t.dtype)

        return call_if(happens, lambda: read(Plain(), plain, state)[0], otherwise=here)

    rows = [
        jax.vmap(functools.partial(after, name))(
            jnp.arange(len(possible[name]), dtype=jnp.int32), possible[name]
        )
        for name in names
        if problem.system.has(name) and len(possible[name])
    ]
    return jnp.vstack([here, *rows])


def _limit(x: Array) -> float:
    """The threshold of a squared z-score, raised for the number of components."""
    return _STANDARD_ERRORS**2 + 2 * math.log(max(x.shape[2], 1))


def _is_moving(
    x: Float[Array, "paths saves components"], rtol: Scalar
) -> tuple[Bool[Array, "saves-4 components"], Bool[Array, " components"]]:
    """Which components are moving at each save, and which are quiet at the end.

    a, b and c are the states at T, 1.41 T and 2 T. A component is moving if one of the
    paired differences in `terms` has a mean over paths that is clearly not zero. It is
    quiet if nearly all paths stay within their tolerance.
    """
    largest = jnp.abs(x).mean(0).max(0)
    x /= jnp.where(largest > 0, largest, 1)
    a, b, c = x[:, :-4], x[:, 2:-2], x[:, 4:]
    far, near, centre = c - a, c - b, c.mean(0)
    least = _TOLERANCES * rtol * jnp.maximum(jnp.abs(a), jnp.abs(c)) + _FADED
    counts = jnp.maximum(jnp.abs(far), jnp.abs(near)) > least
    spread = jnp.abs(c - centre) - jnp.abs(a - centre)
    # Drop changes within the solver's error, which may have one sign on all paths.
    far, spread, gain = (
        jnp.where(jnp.abs(d) > least, d, 0)
        for d in (far, spread, jnp.abs(far) - jnp.abs(near))
    )
    # The signs make a sign test, which heavy tails do not blunt.
    terms = far, spread, gain, jnp.sign(far), jnp.sign(gain)
    moving = jnp.array([d.sum(0) ** 2 > _limit(x) * jnp.sum(d**2, 0) for d in terms])
    # With fewer changes than this, no test could have seen anything.
    return moving.any(0), counts[:, -1].sum(0) < 4 * _limit(x)


def _is_read(
    problem: Problem, seed: Seed, reads: Callable, t: Scalar, states: PyTree
) -> Array:
    """For each component, whether the model or `reads` depends on its value.

    The component is given its value from half the time, or one a little off if it has
    hardly moved. What a jump makes of the component itself does not count, or every
    counter would be read.
    """
    early, late = (jax.tree.map(lambda x, k=k: x[:, k], states) for k in (-5, -1))

    def other(early: Array, late: Array) -> Array:
        if not is_float(late):
            return early
        off = jnp.where(late == 0, 0.01, 1.01 * late).astype(late.dtype)
        return jnp.where(jnp.isclose(early, late, 0.01, 0), off, early)

    def seen(early: Any, late: Any, swapped: Count, left_out: Count) -> Array:
        places = jnp.arange(flat(late, t.dtype).size)
        flags = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, bool), late))[1]
        mixed = jax.tree.map(jnp.where, flags(places == swapped), early, late)
        after = _after_jumps(problem, seed, t, mixed, _JUMPS)
        waits = delays(problem, seed, t, *mixed)
        others = jnp.where(places == left_out, 0, after)
        return flat(
            (dynamics(problem, t, *mixed), reads(t, *mixed), others, waits), t.dtype
        )

    size = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(late))
    # Each path tries every jump for every component.
    count = max(_MOST_TRIED // (size**2 * (1 + problem.signature.n_channels)), 2)
    early, late = jax.tree.map(
        lambda x: x[:count], (jax.tree.map(other, early, late), late)
    )
    each = jax.vmap(seen, (0, 0, None, None))

    def is_read(i: Count) -> Flag:
        mixed, plain = lax.map(lambda k: each(early, late, k, i), jnp.array([i, -1]))
        return ~jnp.isclose(mixed, plain, 4 * problem.eps, 0, True).all()

    return lax.map(is_read, jnp.arange(size))


def _differ(here: dict, away: dict, horizon: Scalar) -> Flag:
    def differs(name: str) -> Flag:
        change = jnp.abs(away[name] - here[name]).mean(1)
        size = jnp.abs(here[name]).mean(0) + (name == "rates") / horizon
        return jnp.any(change > _STEADY * size)

    return jnp.array([differs(name) for name in here]).any()
