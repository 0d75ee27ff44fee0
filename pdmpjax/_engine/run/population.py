"""A problem that differs between paths: by covariates or random effects."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from pdmpjax._engine.core.parts import Count, Scalar
from pdmpjax._model.leaves import Range, named_leaves, with_leaves
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import ByPath, for_path

Change = dict[str, Array] | Callable[[PDMP], PDMP]

# An individual this many standard deviations out stands for the extreme ones.
_EXTREME = 2.5


class Effects(eqx.Module):
    """Parameters that are normal between individuals, on their unbounded scale.

    An individual has `centre + spread * draw`. A derivative by the centre or the spread
    can move the individual along, or leave it where it is and change its weight. Moving
    is noisy if the individual's data say much of its value, and reweighting is noisy if
    they say little. So each draw moves as a normal posterior with this `mean` and
    `covariance` would, and `log_weight` makes up the rest. That is exact for any `mean`
    and `covariance`.
    """

    ranges: dict[str, Range]
    centres: dict[str, Array]
    spreads: dict[str, Array]
    draws: Float[Array, "paths effects"]
    mean: Float[Array, " effects"]
    covariance: Float[Array, "effects effects"]

    @classmethod
    def around(
        cls, model: PDMP, ranges: dict[str, Range], spreads: dict[str, Array]
    ) -> "Effects":
        """Effects centred on the model's values, with a single draw at that centre."""
        leaves = named_leaves(model)
        centres = {name: span.free(leaves[name]) for name, span in ranges.items()}
        zeros = jnp.zeros_like(ravel_pytree(centres)[0])
        unit = jnp.eye(len(zeros), dtype=zeros.dtype)
        return cls(ranges, centres, spreads, zeros[None], zeros, unit)

    def _moved(self, index: Count | int) -> tuple[Array, Array, Array]:
        """The draw, the change of the centre in spreads, and the relative change of the
        spread. The last two are zero, and only their derivatives matter."""
        centre, spread = (ravel_pytree(x)[0] for x in (self.centres, self.spreads))
        unit = lax.stop_gradient(jnp.where(spread > 0, spread, 1))
        shift, growth = ((x - lax.stop_gradient(x)) / unit for x in (centre, spread))
        draw = _row(self.draws, index)
        pull = self.covariance * (shift + growth * (draw + self.mean))
        return draw + pull.sum(1), shift, growth

    def values(self, index: Count | int) -> dict[str, Array]:
        centre, unflatten = ravel_pytree(lax.stop_gradient(self.centres))
        spread = ravel_pytree(lax.stop_gradient(self.spreads))[0]
        draw, shift, _ = self._moved(index)
        free = unflatten(centre + jnp.where(spread > 0, spread * draw, shift))
        return {name: span.value(free[name]) for name, span in self.ranges.items()}

    def log_weight(self, index: Count | int) -> Scalar:
        """The draw's log-density in the population, with the Jacobian of its move."""
        draw, shift, growth = self._moved(index)
        normal = -jnp.square((draw - shift) / (1 + growth)) / 2
        jacobian = (jnp.diagonal(self.covariance) - 1) * growth
        return (normal + jacobian - math.log(2 * math.pi) / 2).sum()


class Population(ByPath):
    """Path i takes row i of the covariates and of the draws, modulo their length."""

    model: PDMP
    covariates: dict[str, Array]
    effects: Effects | None
    change: Change  # an experiment's change to the model, which is applied last

    def _at(self, index: Count | int) -> PDMP:
        own = {name: _row(x, index) for name, x in self.covariates.items()}
        own |= {} if self.effects is None else self.effects.values(index)
        return changed(with_leaves(for_path(self.model, index), own), self.change)


def _row(table: Array, index: Count | int) -> Array:
    return table[0] if len(table) == 1 else table[index % len(table)]


def changed(model: PDMP, change: Change) -> PDMP:
    return change(model) if callable(change) else with_leaves(model, change)


def population(
    model: PDMP, covariates: dict[str, Array], effects: Effects | None, change: Change
) -> PDMP | Population:
    """A `Population`, or just a model if all individuals are alike."""
    if effects is None and not covariates:
        return changed(model, change)
    # A leaf that a covariate or an effect replaces needs no tangent.
    leaves, replaced = (
        named_leaves(model),
        [*covariates, *getattr(effects, "ranges", ())],
    )
    held = with_leaves(model, {x: lax.stop_gradient(leaves[x]) for x in replaced})
    return Population(held, covariates, effects, change)


def among(model: PDMP | Population, members: np.ndarray | None) -> PDMP | Population:
    """The population of just these `members`, or of everyone if that is None."""
    if members is None or not isinstance(model, Population):
        return model
    own = {name: x[members] for name, x in model.covariates.items()}
    return dataclasses.replace(model, covariates=own)


def effects_of(model: PDMP | Population) -> Effects | None:
    return model.effects if isinstance(model, Population) else None


def with_effects(model: PDMP | Population, **changes: Array) -> PDMP | Population:
    if not isinstance(model, Population) or model.effects is None:
        return model
    effects = dataclasses.replace(model.effects, **changes)
    return dataclasses.replace(model, effects=effects)


def drawn(model: PDMP | Population, key: Array, n_paths: int) -> PDMP | Population:
    """The model with `n_paths` draws of its effects, from the population's law."""
    if (effects := effects_of(model)) is None:
        return model
    shape, own = (n_paths, len(effects.mean)), jax.random.fold_in(key, 2**31 - 1)
    return with_effects(model, draws=jax.random.normal(own, shape, effects.mean.dtype))


def extremes(model: PDMP | Population) -> Iterator[PDMP]:
    """The individuals at both ends of each covariate and of each effect."""
    if not isinstance(model, Population):
        yield model
        return
    ends = [
        pick(x.reshape(len(x), -1).sum(1))
        for x in model.covariates.values()
        for pick in (jnp.argmin, jnp.argmax)
    ]
    size = 0 if model.effects is None else len(model.effects.mean)
    axes = _EXTREME * np.vstack([np.eye(size), -np.eye(size)])
    for index in ends or [0]:
        for draw in axes if size else [np.zeros(0)]:
            like = getattr(model.effects, "mean", draw)
            own = with_effects(model, draws=jnp.asarray(draw[None], like.dtype))
            assert isinstance(own, Population)
            yield own._at(index)
