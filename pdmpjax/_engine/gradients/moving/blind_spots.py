"""Where the score misses part of the derivative, found so that it can be refused.

Some values must stand still as the parameters change, and are watched for a tangent.
Some functions must have no step where the parameters take them (see `breaks.py`).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from pdmpjax._compilers.trace.probes import DISCONTINUOUS, STATE, Kind, Probe, Prober
from pdmpjax._compilers.trace.walk import read
from pdmpjax._engine.core import events
from pdmpjax._engine.core.outputs import saved_row
from pdmpjax._engine.core.parts import Count, Flag, Scalar, any_of
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import MovingTimes
from pdmpjax._engine.features.ending import model_ends
from pdmpjax._engine.ode.stepper import Stepper
from pdmpjax._engine.ode.watching.gaps import edges, flatten
from pdmpjax._engine.ode.watching.reading import between_jumps, probes_at, watched
from pdmpjax._engine.ode.watching.switches import Switches
from pdmpjax._model.status import Status

from .breaks import Line, along, breaks, line_of

# A step shorter than this share of the recent ones may sit on a kink from end to end,
# so its zero rates are not checked.
_HOP = 1e-3


class Nearby(NamedTuple):
    """A problem or a path, and its tangent along a change of the parameters."""

    value: Any
    change: Any

    def at(self, shift: Scalar) -> Any:
        return along(self.value, self.change, shift)


def timing(problem: Problem, *paths: Path) -> list[Array]:
    return [
        x
        for p in paths
        for each in p.each(MovingTimes)
        for x in each.timing(problem, p)
    ]


def unread(problem: Problem, path: Path) -> list[Array]:
    """What goes into the model's unknown primitives."""
    kinds = frozenset([Kind.UNKNOWN])
    if not (names := watched(problem, kinds)):
        return []
    probes = probes_at(Prober(kinds), problem, path, names, path.t, path.xc)
    return [probe.value for probe in probes]


def zero_rates(problem: Problem, first: Path, last: Path) -> list[Array]:
    """The rates that are zero at the end of a move from `first` to `last`."""

    def rates(path: Path) -> PyTree:
        return problem.system.rates(
            path.t, path.xc, path.xd, path.past(problem, path.t)
        )

    if not last.find(Switches):
        return [jnp.where(rate == 0, rate, 0) for rate in rates(last)]
    # Steps end on kinks like max(x - c, 0), which are zero with a derivative.
    is_long = last.t - first.t > _HOP * last.get(Stepper).recent_dt
    return [
        jnp.where(is_long & (a == 0) & (b == 0), _lesser(a, b), 0)
        for a, b in zip(rates(first), rates(last), strict=True)
    ]


@jax.custom_jvp
def _lesser(a: Array, b: Array) -> Array:
    """Zero, with the smaller of the two tangents."""
    return jnp.zeros_like(a)


_lesser.defjvp(lambda xs, dxs: (_lesser(*xs), jnp.minimum(*map(jnp.abs, dxs))))


def at_start(problem: Nearby, path: Nearby) -> dict[int, Flag]:
    seed, zero = path.value.seed, jnp.zeros_like(path.value.t)

    def draw(shift: Scalar) -> Any:
        moved = problem.at(shift)
        return moved.start.draw(moved.system.method, seed)

    turn = (seed[0] >> 1).astype(jnp.int32)
    found: dict[int, Flag] = {
        Status.DISCRETE_CHOICE_GRADIENT: breaks(line_of(draw, zero), zero, True, turn)
    }
    if any(map(callable, problem.value.start)):
        found[Status.MOVING_SWITCH] = _lands_by_a_step(problem, None, path, turn)
    return found


def at_jump(
    problem: Nearby, before: Nearby, after: Nearby, kind: Count, which: Count
) -> dict[int, Flag]:
    """`before` has just flowed, and `after` has then taken the jump of this kind."""
    old, zero = before.value, jnp.zeros_like(before.value.t)
    key_of = functools.partial(events.jump_key, old)
    turn = (old.seed[0] >> 2).astype(jnp.int32) + old.n_jumps

    def jump(own: Any, shift: Scalar) -> Any:
        path = before.at(shift)
        make = events.possible_jumps(problem.at(shift).system, key_of)[own]
        return make(path.t, path.xc, path.xd, jnp.maximum(which, 0))

    def ends(shift: Scalar) -> Flag:
        return model_ends(problem.at(shift), after.at(shift))

    kinds = events.possible_jumps(problem.value.system, key_of)
    jumped = after.value.n_jumps > old.n_jumps
    lines = [(functools.partial(jump, own), kind == own) for own in kinds]
    choices = any_of(
        breaks(line_of(fn, zero), zero, happens, turn)
        for fn, happens in [*lines, (ends, jumped)]
    )
    landed = jumped & _lands_by_a_step(problem, old, after, turn)
    found: dict[int, Flag] = {
        Status.DISCRETE_CHOICE_GRADIENT: choices,
        Status.MOVING_SWITCH: landed,
    }
    if problem.value.save is not None:
        line = line_of(lambda x: saved_row(problem.at(x), after.at(x)).value, zero)
        saved = after.value.n_saved > old.n_saved
        found[Status.DISCONTINUOUS_FUNCTION] = breaks(line, zero, saved, turn)
    return found


def _probed(problem: Problem, path: Path) -> tuple[list, list[Probe]]:
    """The values of the flow, the rates and the boundaries, and the probes of their
    discontinuities in the state."""
    state, values, probes = (
        (path.t, path.xc, path.past(problem, path.t), path.xd),
        [],
        [],
    )
    for name, method in between_jumps(problem.system).items():
        if name != "history" and name not in problem.signature.unreadable:
            value, own = read(
                Prober(DISCONTINUOUS), method, *state, marks=(0, *[STATE] * 3)
            )
            values, probes = [*values, value], probes + own
    return values, probes


def _lands_by_a_step(
    problem: Nearby, old: Path | None, new: Nearby, turn: Count
) -> Flag:
    """Whether it matters much on which side of a moving switch a path is put down.

    It does not if the flow carries the path across anyway, since `crossings.py` then
    sees it. Only the switches that the jump from `old` has passed are looked at.
    """
    _, probes = _probed(problem.value, new.value)
    if not probes:
        return jnp.array(False)
    edge, passed = edges(probes), True
    if old is not None:
        before = flatten(_probed(problem.value, old)[1])
        passed = (before > edge) != (flatten(probes) > edge)

    def slope_of_gap(entry: Count, shift: Scalar) -> Scalar:
        own, path = problem.at(shift), new.at(shift)
        flow = own.system.flow(path.t, path.xc, path.xd, path.past(own, path.t))

        def gap(t: Scalar, xc: Any) -> Scalar:
            return flatten(_probed(own, path._replace(t=t, xc=xc))[1])[entry]

        return jax.jvp(gap, (path.t, path.xc), (jnp.ones_like(path.t), flow))[1]

    def flows_across(shifts: Array, entry: Count) -> Flag:
        slopes = jax.vmap(functools.partial(slope_of_gap, entry))(shifts)
        return jnp.sign(slopes).prod() > 0

    line = Line(
        lambda shift: _probed(problem.at(shift), new.at(shift)), False, flows_across
    )
    return breaks(line, jnp.zeros_like(new.value.t), passed, turn)
