"""Which leaves of a model are trained, and the unconstrained scale they move on."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from pdmpjax._engine.run.population import Effects
from pdmpjax._inference.data.samples import scalar_names
from pdmpjax._model.leaves import SPREAD, Range, find, named_leaves, with_leaves
from pdmpjax._model.pdmp import PDMP

Free = dict[str, Array]
Train = str | Iterable[str] | Callable[[Any], bool] | PyTree
Bounds = Mapping[str, tuple[Any, Any]]
Vary = str | Iterable[str] | Mapping[str, Any] | None

# The spread from which a varied parameter starts by default, on the unbounded scale.
# For a positive parameter it is about 30%.
_FIRST_SPREAD = 0.3


class Parameters(eqx.Module):
    """A model, with the range of each trained leaf under that leaf's name."""

    template: PDMP
    ranges: dict[str, Range]
    # The leaves that differ between individuals, and where their spreads start.
    varied: dict[str, Range] = eqx.field(default_factory=dict)
    spreads: dict[str, Array] = eqx.field(default_factory=dict)

    def _leaves(self) -> dict[str, Any]:
        spreads = {SPREAD + name: x for name, x in self.spreads.items()}
        return named_leaves(self.template) | spreads

    def effects(self, free: Free) -> Effects | None:
        if not self.varied:
            return None
        values = self.values(free)
        spreads = {name: values[SPREAD + name] for name in self.varied}
        return Effects.around(self.model(free), self.varied, spreads)

    @property
    def size(self) -> int:
        leaves = self._leaves()
        return sum(leaves[name].size for name in self.ranges)

    def is_linear(self) -> dict[str, np.ndarray]:
        """For each scalar, whether it has no bound, and so no logarithmic scale."""
        leaves = self._leaves()
        return {
            name: np.broadcast_to(
                np.isinf(x.low) & np.isinf(x.high), leaves[name].shape
            )
            for name, x in self.ranges.items()
        }

    def is_at_bound(self, free: Free) -> dict[str, np.ndarray]:
        """For each scalar, whether it has all but reached an end of its range."""
        found = {}
        for name, value in jax.device_get(self.values(free)).items():
            low, high = jax.device_get((self.ranges[name].low, self.ranges[name].high))
            scale = np.where(np.isfinite(high - low), high - low, np.abs(value))
            found[name] = np.minimum(value - low, high - value) < 0.02 * scale
        return found

    def start(self) -> Free:
        leaves = self._leaves()
        return {name: span.free(leaves[name]) for name, span in self.ranges.items()}

    def values(self, free: Free) -> dict[str, Array]:
        return {name: span.value(free[name]) for name, span in self.ranges.items()}

    def model(self, free: Free) -> PDMP:
        return with_leaves(self.template, self.values(free))


def flat_of(free: Mapping[str, Any]) -> np.ndarray:
    """The scalars in the order of `ravel_pytree`, with no call to JAX."""
    return np.concatenate([np.ravel(free[name]) for name in sorted(free)]).astype(float)


def free_of(flat: np.ndarray, like: Free) -> dict[str, Any]:
    names = sorted(like)
    parts = np.split(flat, np.cumsum([like[name].size for name in names])[:-1])
    pairs = zip(names, parts, strict=True)
    return {k: x.reshape(like[k].shape).astype(like[k].dtype) for k, x in pairs}


def names_of(free: Free) -> tuple[str, ...]:
    """In the order of `flat_of`."""
    return tuple(
        x for name in sorted(free) for x in scalar_names(name, free[name].shape)
    )


def choose(
    model: PDMP, train: Train, bounds: Bounds | None, vary: Vary = None
) -> Parameters:
    leaves = named_leaves(model)
    names = _trained(model, train)
    starts = _varied(model, vary)
    if not (names or starts):
        raise ValueError(
            "There is nothing to train. Parameters are the model's fields that hold "
            "floats: write 2.0 and not 2, and check `train`."
        )
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f"`bounds` must be a dict of (low, high), got {bounds!r}.")
    given = {
        name: pair
        for wanted, pair in (bounds or {}).items()
        for name in find("bounds", wanted, _floats(model))
    }
    weights = _network_weights(model)
    # A weak dtype would change after the first update, and recompile.
    firm = {x: jnp.asarray(leaves[x], leaves[x].dtype) for x in (*names, *starts)}
    spans = {
        name: _range(name, x, given.get(name), name in weights)
        for name, x in firm.items()
    }
    ranges, varied, spreads = {name: spans[name] for name in names}, {}, {}
    for name, start in starts.items():
        span, like = spans[name], firm[name]
        # With no bound, the spread is in the parameter's own units.
        is_linear = np.isinf(span.low) & np.isinf(span.high)
        usual = _FIRST_SPREAD * np.where(is_linear, span.unit, 1)
        spreads[name] = _spread(name, usual if start is None else start, like)
        varied[name] = Range(span.low, span.high, jnp.ones_like(span.unit))
        ranges[SPREAD + name] = _range(SPREAD + name, spreads[name], (0, None), False)
    return Parameters(with_leaves(model, firm), ranges, varied, spreads)


def without_covariates(parameters: Parameters, covariates: list[dict]) -> Parameters:
    """What the data set in every condition cannot be trained."""
    if both := sorted(set().union(*covariates) & parameters.varied.keys()):
        raise ValueError(
            f"`{both[0]}` is a covariate, so it cannot be in `vary` too. Let the model "
            "multiply it by another parameter, and vary that."
        )
    ranges = parameters.ranges.items()
    left = {k: x for k, x in ranges if not all(k in each for each in covariates)}
    if not left:
        raise ValueError("There is nothing to train but covariates. Check `train`.")
    return dataclasses.replace(parameters, ranges=left)


def _varied(model: PDMP, vary: Vary) -> dict[str, Any]:
    """By full name, the spread to start from, or None."""
    vary = () if vary is None else [vary] if isinstance(vary, str) else vary
    if not isinstance(vary, Iterable):
        raise TypeError(f"`vary` must be a list of names of parameters, got {vary!r}.")
    given = vary if isinstance(vary, Mapping) else dict.fromkeys(vary)
    return {
        name: start
        for wanted, start in given.items()
        for name in find("vary", wanted, _floats(model))
    }


def _spread(name: str, start: Any, like: Array) -> Array:
    array = np.asarray(start)
    is_number = array.dtype.kind in "iuf" and array.shape in ((), like.shape)
    if not (is_number and np.all((array > 0) & (array < np.inf))):
        raise ValueError(
            f"The spread of `{name}` must start as a positive number, or an array of "
            f"shape {like.shape}; got {start!r}."
        )
    return jnp.asarray(np.broadcast_to(array, like.shape), like.dtype)


def _floats(tree: PyTree) -> list[str]:
    leaves = named_leaves(tree)
    return [name for name, x in leaves.items() if eqx.is_inexact_array(x) and x.size]


def _trained(model: PDMP, train: Train) -> list[str]:
    if train is None:
        return _floats(model)
    if isinstance(train, PDMP) or callable(train):
        return _floats(eqx.filter(model, train))
    if not isinstance(train, Iterable) or isinstance(train, Mapping):
        raise TypeError(
            f"`train` must be a list of names or an equinox filter, got {train!r}."
        )
    names: list[str] = []
    for wanted in [train] if isinstance(train, str) else train:
        found = find("train", wanted, named_leaves(model))
        if not (floats := [name for name in _floats(model) if name in found]):
            raise TypeError(
                f"`train` names {wanted!r}, which holds no float. Write 2.0 and not 2."
            )
        names += floats
    return names


def _network_weights(model: PDMP) -> set[str]:
    def is_layer(node: object) -> bool:
        return any(x.__module__.startswith("equinox.nn") for x in type(node).__mro__)

    return set(named_leaves(eqx.filter(model, is_layer, is_leaf=is_layer)))


def _range(name: str, value: Array, pair: Any, is_weight: bool) -> Range:
    start = np.asarray(value)
    if not np.isfinite(start).all():
        raise ValueError(
            f"`{name}` starts at {start}. Make it finite, or hold it fixed."
        )
    if pair is None:
        pair = (0, None) if np.all(start > 0) and not is_weight else (None, None)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"The bounds of `{name}` must be a pair (low, high), with None for an open "
            f"end; got {pair!r}."
        )
    low, high = _end(name, pair[0], -np.inf, start), _end(name, pair[1], np.inf, start)
    if not np.all((low < start) & (start < high)):
        raise ValueError(
            f"`{name}` starts at {start}, which must lie strictly within its bounds "
            f"{tuple(pair)}."
        )
    unit = 1 if is_weight else np.abs(start).max() or 1
    return Range(*(jnp.asarray(x, value.dtype) for x in (low, high, unit)))


def _end(name: str, end: Any, open_end: float, start: np.ndarray) -> np.ndarray:
    array = np.asarray(open_end if end is None else end)
    if array.dtype.kind not in "iuf" or array.shape not in ((), start.shape):
        raise ValueError(
            f"A bound of `{name}` must be None, a number, or an array of shape "
            f"{start.shape}; got {end!r}."
        )
    return array.astype(start.dtype)
