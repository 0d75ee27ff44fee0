"""Whether a small change of the parameters would carry a function over a step.

The function is seen along a line: `fn(shift)` has its inputs moved by `shift` times
their derivatives. Its traced program shows each comparison and rounding that the shift
moves. Many are harmless, like the one in `where(x > c, x - c, 0)`. So Newton's method
goes to one such switch, and looks whether the function jumps there.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from pdmpjax._compilers.trace.plain import is_float, takes_key
from pdmpjax._compilers.trace.probes import (
    DISCONTINUOUS,
    UNREADABLE,
    Kind,
    Probe,
    Prober,
)
from pdmpjax._compilers.trace.walk import Marks, equations, joined, read
from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._compilers.xla.private import Equation
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._engine.ode.watching.gaps import edges, entries_where, flatten

# A switch counts if a shift this large reaches it. At 1, the parameters have doubled.
_REACH = 0.5
# The steps of Newton's method towards a switch. Every path pays for each step, and too
# few may stop short of a curved switch.
_NEWTON_STEPS = 12
# If the rounding error of a stair's edge exceeds this, a step of one cannot be told
# from rounding, and the line is taken to meet a step.
_FINEST = 1 / 64
# The offsets at which a function is sampled around a switch, in units of a small width
# that the caller chooses.
AROUND = (-3.0, -1.0, 1.0, 3.0)


def is_step(samples: Float[Array, "4 ..."]) -> Bool[Array, "..."]:
    """Whether values taken at `AROUND` jump in the middle."""
    before, across, after = jnp.abs(jnp.diff(samples, axis=0))
    rounding = 16 * jnp.finfo(samples.dtype).eps * jnp.abs(samples[1:3]).min(0)
    beside = jnp.nan_to_num(before) + jnp.nan_to_num(after)
    return across > 4 * beside + rounding


def along(start: PyTree, change: PyTree, shift: Scalar) -> Any:
    """`change` has the structure of `start`, with None for what stands still."""

    def move(dx: Any, x: Any) -> Any:
        moves = eqx.is_inexact_array(dx)
        return (x + shift * jnp.nan_to_num(dx)).astype(dx.dtype) if moves else x

    return jax.tree.map(move, change, start, is_leaf=lambda node: node is None)


class Choices(Prober):
    """Notes the comparisons and roundings, and what goes into discrete draws and
    unknown primitives."""

    def __init__(self) -> None:
        super().__init__(DISCONTINUOUS | UNREADABLE)

    def enters(self, eqn: Equation, marks: Marks) -> bool:
        """A sampler with a derivative of its own is smooth in law."""
        is_sampler = eqn.primitive.name.startswith("custom_") and takes_key(eqn)
        return not is_sampler and super().enters(eqn, marks)

    def apply(self, eqn: Equation, operands: list[ArrayLike], marks: Marks) -> list:
        if eqn.primitive.name == "stop_gradient":  # the user means it to stand still
            return [lax.stop_gradient(*operands)]
        return super().apply(eqn, operands, marks)

    def find(
        self, eqn: Equation, operands: list, results: list[Array], marks: Marks
    ) -> list:
        """The probe of an argmax is the largest entry less the next. That difference
        has a slope on both sides of a tie."""
        if eqn.primitive.name not in ("argmax", "argmin"):
            return super().find(eqn, operands, results, marks)
        x = operands[0] if eqn.primitive.name == "argmax" else -operands[0]
        top = jnp.sort(jnp.moveaxis(x, eqn.params["axes"][0], -1))[..., -2:]
        return [(Kind.STEP, jnp.diff(top))]

    def notes(
        self, eqn: Equation, operands: list[ArrayLike], results: list, marks: Marks
    ) -> list:
        name = eqn.primitive.name
        if not takes_key(eqn):
            found = super().notes(eqn, operands, results, marks)
            return [probe for probe in found if probe.kind is not Kind.OPAQUE]
        if name == "random_gamma" or name.startswith("custom_"):
            return []
        inputs = zip(eqn.invars, operands, marks, strict=True)
        moved = [x for var, x, mark in inputs if mark and is_float(var)]
        return [Probe(jnp.asarray(x), Kind.UNKNOWN, joined(marks)) for x in moved]


class Line(NamedTuple):
    """A function of the shift that gives its outputs and its probes."""

    probed: Callable[[Scalar], tuple[Any, list[Probe]]]
    is_random: bool
    # Takes the shifts on both sides of a step and the index of its probe, and says
    # whether the step is harmless.
    excuse: Callable[[Array, Count], Flag] | None = None


def line_of(fn: Callable[[Scalar], Any], zero: Scalar) -> Line:
    is_random = any(map(takes_key, equations(jax.make_jaxpr(fn)(zero).jaxpr)))
    return Line(functools.partial(read, Choices(), fn, marks=[1]), is_random)


def breaks(line: Line, zero: Scalar, wanted: ArrayLike, turn: Count) -> Flag:
    """Whether the line meets a step. Of the `wanted` switches, `turn` picks one."""
    probed = jax.jit(line.probed)
    (_, probes), (_, changes) = _with_slope(probed, zero)
    draws = [dx.value.any() for dx in changes if dx.kind is Kind.UNKNOWN]
    found = jnp.array([False, *draws]).any() & jnp.any(wanted)
    if len(draws) == len(probes):
        return found

    def switches(probes: list[Probe]) -> list[Probe]:
        return [probe for probe in probes if probe.kind is not Kind.UNKNOWN]

    edge, slope = edges(switches(probes)), flatten(switches(changes))
    distance = jnp.abs((flatten(switches(probes)) - edge) / slope)
    # A rare draw is far from its threshold on nearly every path, and yet it matters.
    moves = wanted & (distance < (jnp.inf if line.is_random else _REACH))
    count = moves.sum()
    entry = jnp.argmax(jnp.cumsum(moves) > turn % jnp.maximum(count, 1))

    def gap_and_outputs(shift: Scalar) -> tuple[Scalar, Array]:
        outputs, probes = probed(shift)
        gap = (flatten(switches(probes)) - edge)[entry].astype(zero.dtype)
        flat = [jnp.ravel(x).astype(zero.dtype) for x in jax.tree.leaves(outputs)]
        return gap, jnp.concatenate([zero[None], *flat])

    is_stair = entries_where(switches(probes), lambda x: x.kind is Kind.STAIRS)
    is_stair = jnp.asarray(is_stair)[entry]
    # The samples must lie on the two stairs beside the edge, however large the count.
    widest = jnp.where(is_stair, 0.1 / jnp.abs(slope[entry]), jnp.inf)
    is_lost = is_stair & (jnp.abs(edge[entry]) * jnp.finfo(zero.dtype).eps > _FINEST)

    def look() -> Flag:
        shifts = _around_root(
            lambda shift: gap_and_outputs(shift)[0], zero, count > 0, widest
        )
        gaps, outputs = jax.vmap(gap_and_outputs)(shifts)
        # The gap of a sort or an argmax only touches zero.
        inner, outer = jnp.abs(gaps[1:3]).max(), jnp.abs(gaps[::3]).max()
        is_met = (gaps[1] * jnp.sign(gaps[2]) < 0) | (inner < outer / 2)
        jumps = is_step(outputs).any()
        if line.excuse is not None:
            jumps &= ~line.excuse(shifts[1:3], entry)
        return (count > 0) & (jnp.where(is_met, jumps, line.is_random) | is_lost)

    return found | if_any(count > 0, look, lambda: count < 0)


def _with_slope(fn: Callable, shift: Scalar) -> tuple:
    return jax.jvp(fn, (shift,), (jnp.ones_like(shift),))


def _around_root(
    gap: Callable[[Scalar], Scalar], zero: Scalar, goes: Flag, widest: Scalar
) -> Array:
    def improve(_: object, state: tuple[Array, ...]) -> tuple[Array, ...]:
        shift, trust = state
        value, slope = _with_slope(gap, shift)
        step = jnp.clip(jnp.nan_to_num(-value / slope), -trust, trust)
        # A curve would throw a full step far past its root.
        trust *= jnp.where(jnp.abs(step) < trust, 1, 4)
        return shift + jnp.where(goes, step, 0), trust

    root, _ = lax.fori_loop(0, _NEWTON_STEPS, improve, (zero, zero + 1))
    width = 200 * jnp.finfo(zero.dtype).eps ** 0.75 * (1 + jnp.abs(root))
    width = jnp.minimum(width, widest).astype(zero.dtype)
    return root + jnp.where(goes, width, 0) * jnp.array(AROUND, zero.dtype)
