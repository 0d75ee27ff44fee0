"""What the entries of a result stand for, so that another model reads them by name."""

import dataclasses
import json
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Names:
    """The names of a network's variables and channels.

    Attributes:
        values: The variables that only events change.
        channels: Empty in a result that holds no channel's number.
        delayed: The channels that have a delay.
        system_sizes: The molecules in a unit of amount, if a file was read.
    """

    continuous: tuple[str, ...]
    counts: tuple[str, ...]
    values: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    delayed: tuple[str, ...] = ()
    system_sizes: tuple[float, ...] = ()

    def of_state(self) -> Self:
        return dataclasses.replace(self, channels=(), delayed=())

    def as_array(self) -> np.ndarray:
        return np.frombuffer(json.dumps(dataclasses.astuple(self)).encode(), np.uint8)

    @classmethod
    def from_array(cls, array: np.ndarray) -> Self:
        return cls(*map(tuple, json.loads(array.tobytes())))


def in_order(
    old: Names | None, new: Names | None, xc: PyTree, xd: PyTree, can_move: bool = True
) -> tuple[PyTree, PyTree]:
    """A state with the `old` names, as a model with the `new` ones lays it out."""
    if old is None or new is None:
        return xc, xd
    sizes = [x.system_sizes for x in (old, new)]
    if all(sizes) and sizes[0] != sizes[1]:
        raise ValueError(
            f"The result has {sizes[0][0]:g} molecules in a unit of amount, and the "
            f"model {sizes[1][0]:g}. Read the file with the same `system_size`."
        )
    if all(getattr(old, kind) == getattr(new, kind) for kind in _KINDS):
        return xc, xd
    for kind in _KINDS:
        was, now = getattr(old, kind), getattr(new, kind)
        for name in sorted(set(was) ^ set(now))[:1]:
            raise ValueError(
                f"Only the {'result' if name in was else 'model'} has {name!r} among "
                f"its {_KINDS[kind]}. Use a network with the same species, of which "
                "the same are continuous."
            )
    if not can_move or isinstance(xd, tuple):
        raise ValueError(
            "The model lists its species in another order than the result does. With "
            "events or a memory of the past, list them in the same order."
        )
    pairs = (xc, old.continuous, new.continuous), (xd, old.counts, new.counts)
    xc, xd = (x if x is None else x[..., places(now, was)] for x, was, now in pairs)
    return xc, xd


_KINDS = {
    "continuous": "continuous variables",
    "counts": "counts",
    "values": "variables that events set",
}


def places(names: tuple[str, ...], among: tuple[str, ...]) -> np.ndarray:
    """The index of each name, or -1 for one that is not there."""
    index = {name: i for i, name in enumerate(among)}
    return np.array([index.get(name, -1) for name in names], np.int32)


def renumbered(channels: PyTree, old: Names, new: Names, needed: tuple) -> PyTree:
    """Renumber `channels` from `old` to `new`, which must have each `needed` name."""
    if old.channels == new.channels:
        return channels
    for name in sorted(set(needed) - set(new.channels))[:1]:
        raise ValueError(
            f"The result holds firings of the reaction {name!r}, which the model "
            "lacks. Keep that reaction, if need be with the rate zero."
        )
    table = jnp.asarray(places(old.channels, new.channels), channels.dtype)
    return jnp.where(channels < 0, channels, table[channels])
