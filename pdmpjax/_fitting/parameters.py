"""Which leaves of a model are trained, and the unconstrained scale they move on."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._data.samples import scalar_names
from .._model.leaves import Range, find, named_leaves, with_leaves
from .._model.pdmp import PDMP

Free = dict[str, Array]
Train = str | Iterable[str] | Callable[[Any], bool] | PyTree
Bounds = Mapping[str, tuple[Any, Any]]


class Parameters(eqx.Module):
    """A model, with the range of each trained leaf under that leaf's name."""

    template: PDMP
    ranges: dict[str, Range]

    @property
    def size(self) -> int:
        leaves = named_leaves(self.template)
        return sum(leaves[name].size for name in self.ranges)

    def is_linear(self) -> dict[str, np.ndarray]:
        """For each scalar, whether it has no bound, and so no logarithmic scale."""
        leaves = named_leaves(self.template)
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
        leaves = named_leaves(self.template)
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


def choose(model: PDMP, train: Train, bounds: Bounds | None) -> Parameters:
    leaves = named_leaves(model)
    names = _trained(model, train)
    if not names:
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
    firm = {name: jnp.asarray(leaves[name], leaves[name].dtype) for name in names}
    ranges = {
        name: _range(name, firm[name], given.get(name), name in weights)
        for name in names
    }
    return Parameters(with_leaves(model, firm), ranges)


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
    def is_layer(node: Any) -> bool:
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
