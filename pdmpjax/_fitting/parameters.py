"""Which leaves of a model are trained, and the unconstrained scale they move on."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.pdmp import PDMP

Free = dict[str, Array]
Train = str | Iterable[str] | Callable[[Any], bool] | PyTree
Bounds = Mapping[str, tuple[Any, Any]]


class _Range(eqx.Module):
    """Maps the real line onto the values that one leaf may take."""

    low: Array | None
    high: Array | None
    unit: Array

    def value(self, free: Array) -> Array:
        if self.low is not None and self.high is not None:
            return self.low + (self.high - self.low) * jax.nn.sigmoid(free)
        if self.low is not None:
            return self.low + jnp.exp(free)
        return self.unit * free if self.high is None else self.high - jnp.exp(-free)

    def free(self, value: Array) -> Array:
        if self.low is None and self.high is None:
            return value / self.unit
        above = 0 if self.low is None else jnp.log(value - self.low)
        below = 0 if self.high is None else jnp.log(self.high - value)
        return jnp.asarray(above - below, value.dtype)


class Parameters(eqx.Module):
    """A model, with the range of each trained leaf under that leaf's name."""

    template: PDMP
    ranges: dict[str, _Range]

    def start(self) -> Free:
        leaves = named_leaves(self.template)
        return {name: span.free(leaves[name]) for name, span in self.ranges.items()}

    def values(self, free: Free) -> dict[str, Array]:
        return {name: span.value(free[name]) for name, span in self.ranges.items()}

    def model(self, free: Free) -> PDMP:
        return with_leaves(self.template, self.values(free))


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: PyTree) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def with_leaves(model: PDMP, new: Mapping[str, Any]) -> PDMP:
    return jax.tree.map_with_path(lambda path, x: new.get(_name(path), x), model)


def find(argument: str, wanted: Any, names: Iterable[str]) -> list[str]:
    """The leaves at or under a name. Outer parts of a dotted name may be left out."""
    if not isinstance(wanted, str):
        raise TypeError(f"`{argument}` must name parameters, got {wanted!r}.")
    names = list(names)
    found = [name for name in names if f"{name}.".startswith(f"{wanted}.")]
    found = found or [name for name in names if f".{wanted}." in f".{name}."]
    if not found:
        listed = difflib.get_close_matches(wanted, names, 12, 0)
        raise ValueError(
            f"`{argument}` names {wanted!r}, which is none of: {', '.join(listed)}."
        )
    return found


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
        return type(node).__module__.startswith("equinox.nn")

    return set(named_leaves(eqx.filter(model, is_layer, is_leaf=is_layer)))


def _range(name: str, value: Array, pair: Any, is_weight: bool) -> _Range:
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
    low, high = _end(name, pair[0], -np.inf, value), _end(name, pair[1], np.inf, value)
    if not (low is None or np.all(low < value)) or not (
        high is None or np.all(value < high)
    ):
        raise ValueError(
            f"`{name}` starts at {start}, which must lie strictly within its bounds "
            f"{tuple(pair)}."
        )
    unit = 1 if is_weight else np.abs(start).max() or 1
    return _Range(low, high, jnp.asarray(unit, value.dtype))


def _end(name: str, end: Any, open_end: float, value: Array) -> Array | None:
    if end is None or np.all(np.asarray(end) == open_end):
        return None
    if np.shape(end) not in ((), value.shape) or not np.isfinite(end).all():
        raise ValueError(
            f"A bound of `{name}` must be None, a finite number, or a finite array of "
            f"shape {value.shape}; got {end!r}."
        )
    return jnp.asarray(end, value.dtype)
