"""Event location: ending a step where some function of the state passes zero.

Boundaries and the switches in a model's code both need it, and a network's triggers
become boundaries. The function and its slope are measured at both ends of a step, as a
`Course`. If the course may hold a zero, the step is cut and tried again, and a
`Locator` remembers how long the new try may be. So real steps find the crossing, and no
interpolant does.

Boundaries and switches differ in where the step lands. A boundary's jump must see a
state that has arrived, so the step ends just past the root. A switch changes the flow
itself, so no stage may lie beyond it: one step ends just short, and the next hops
across.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from pdmpjax._engine.core.parts import Flag, Scalar, select
from pdmpjax._engine.core.path import Feature
from pdmpjax._engine.core.roles import StepReviewer

Values = Float[Array, "*entries"]
Flags = Bool[Array, "*entries"]
L = TypeVar("L", bound="Locator")

# A change of this many times what the slopes account for is a discontinuity. A smooth
# function passes it only if it is far steeper inside the step than at both ends.
ABRUPT = 8
# From a secant's guess, this many Newton steps reach the rounding of float64.
_NEWTON_STEPS = 6


class Locator(Feature, StepReviewer):
    """A feature that has steps cut short, so that one ends on a crossing."""

    longest_next_step: Scalar  # inf if no crossing is in sight

    def step_limit(self) -> Scalar:
        return lax.stop_gradient(self.longest_next_step)

    def cut_to(self: L, length: Scalar | float, where: Flag | bool = True) -> L:
        limit = jnp.where(where, length, self.longest_next_step)
        return self.replace(longest_next_step=limit)

    def after_discontinuity(self: L, jumped: Flag | bool = True) -> L:
        """Drop the limit on the next step, which a discontinuity has made stale."""
        return self.cut_to(jnp.inf, jumped)


class Course(NamedTuple):
    """A function and its slope at the two ends of a step. Slopes are per step."""

    g0: Values
    d0: Values
    g1: Values
    d1: Values

    @property
    def is_abrupt(self) -> Flags:
        """Whether the function jumps inside the step, so that no curve says where."""
        g0, d0, g1, d1 = self
        return jnp.abs(g1 - g0) > ABRUPT * (jnp.abs(d0) + jnp.abs(d1))

    @property
    def dips(self) -> Flags:
        """Whether the function heads for zero at the start, and away at the end."""
        g0, d0, g1, d1 = self
        return ((g0 > 0) != (d0 > 0)) & ((g1 > 0) == (d1 > 0))

    @property
    def cubic(self) -> "Cubic":
        """Hermite's interpolant, up to a positive factor."""
        g0, d0, g1, d1 = self
        rise = g1 - g0
        d0, d1 = (jnp.where(jnp.isfinite(d), d, rise) for d in (d0, d1))
        terms = (g0, d0, 3 * rise - 2 * d0 - d1, d0 + d1 - 2 * rise)
        scale = sum(jnp.abs(term) for term in terms)  # so that squares cannot overflow
        return Cubic(*(term / jnp.where(scale > 0, scale, 1) for term in terms))


class Cubic(NamedTuple):
    """c0 + c1 u + c2 u^2 + c3 u^3, for u from 0 to 1 over the step."""

    c0: Values
    c1: Values
    c2: Values
    c3: Values

    def at(self, u: Values) -> Values:
        return self.c0 + u * (self.c1 + u * (self.c2 + u * self.c3))

    def turns(self) -> tuple[Values, Values]:
        """Where the minimum and the maximum lie inside the step, else NaN."""
        root = jnp.sqrt(self.c2**2 - 3 * self.c1 * self.c3)
        q = -(self.c2 + jnp.where(self.c2 < 0, -root, root))
        near, far = self.c1 / q, q / (3 * self.c3)
        low, high = select(self.c2 < 0, (far, near), (near, far))
        low, high = (jnp.where((u > 0) & (u < 1), u, jnp.nan) for u in (low, high))
        return low, high

    def root(self, before: Values, after: Values) -> Values:
        """Newton's method, kept inside a bracket on which the cubic falls."""

        def improve(_: object, state: tuple) -> tuple:
            u, before, after = state
            value = self.at(u)
            before, after = select(value > 0, (u, after), (before, u))
            u -= value / (self.c1 + u * (2 * self.c2 + 3 * u * self.c3))
            inside = (u >= before) & (u <= after)
            return jnp.where(inside, u, (before + after) / 2), before, after

        left, right = self.at(before), self.at(after)
        secant = jnp.where(left > right, jnp.clip(left / (left - right), 0, 1), 1)
        first = before + (after - before) * secant
        return lax.fori_loop(0, _NEWTON_STEPS, improve, (first, before, after))[0]
