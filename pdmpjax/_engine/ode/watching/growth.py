"""A bound on how fast some components of the state can grow.

If amounts only feed each other, then for any positive weights u none grows faster than
the largest (J u) / u, where J is the flow's Jacobian. This is the bound of Collatz and
Wielandt. Raising the weights that set the bound lowers it, so a search takes turns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pdmpjax._engine.core.parts import Count, Flag, Parts, Scalar, add_up, largest

# A search takes at most `_TURNS` turns. A weight rises by `_FIRST_STRIDE` e-folds in
# the first turn, and the stride falls by the factor `_SHRINK` in each, to about 0.003.
_TURNS, _FIRST_STRIDE, _SHRINK = 48, 8.0, 0.85
# A weight may rise by 53 e-folds in all, so the weights start low.
_FIRST_WEIGHT = 1e-10
# The search stops once its bound allows no more than this many e-folds over the step.
_HARMLESS = 0.01


class GrowthSearch(NamedTuple):
    n_turns: Count
    weights: Parts  # zero for the components that are not asked about
    stride: Scalar
    least: Scalar  # the lowest bound so far

    @classmethod
    def first(cls, chosen: Parts, h: Scalar) -> "GrowthSearch":
        weights = tuple(jnp.where(x, _FIRST_WEIGHT, 0).astype(h.dtype) for x in chosen)
        stride, least = (jnp.full_like(h, x) for x in (_FIRST_STRIDE, jnp.inf))
        return cls(jnp.int32(0), weights, stride, least)

    def turn(self, flow: Callable[[Parts], Parts], xc: Parts) -> "GrowthSearch":
        _, image = jax.jvp(flow, (xc,), (self.weights,))
        rates = [
            jnp.where((u > 0) & jnp.isfinite(x), x / u, -jnp.inf)
            for x, u in zip(image, self.weights, strict=True)
        ]
        bound = largest(rates)
        weights = tuple(
            jnp.where(rate > bound / 2, u * jnp.exp(self.stride), u)
            for u, rate in zip(self.weights, rates, strict=True)
        )
        least = jnp.minimum(self.least, bound)
        return GrowthSearch(self.n_turns + 1, weights, _SHRINK * self.stride, least)

    def goes_on(self, h: Scalar) -> Flag:
        """Whether another turn may help for a step `h`. A single component needs only
        one turn, since its weight cancels."""
        is_single = add_up((u > 0).astype(h.dtype) for u in self.weights) <= 1
        most = jnp.where(is_single, 1, _TURNS)
        return (self.n_turns < most) & (h * self.least > _HARMLESS)

    @property
    def rate(self) -> Scalar:
        return jnp.where(jnp.isfinite(self.least), self.least, 0)
