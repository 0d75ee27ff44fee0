"""The initial state as the user gives it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from pdmpjax._model.faults import faults_of
from pdmpjax._model.status import USE_FLOAT64, Status

from . import draws
from .draws import Seed, Stream

Memory = dict[str, Array]


class Pause(NamedTuple):
    """Where an earlier run left a path, beside its state."""

    t: Array
    status: Array
    memory: Memory


class Start(NamedTuple):
    """The initial state. `xc` and `xd` are each a value or a function of a key, and
    `joint` gives both at once."""

    xc: Any = None
    xd: Any = None
    joint: Any = None
    from_model: bool = False
    pause: Any = None  # a `Pause`, if the path resumes an earlier run

    def draw(
        self, method: Callable[[str], Callable], seed: Seed
    ) -> tuple[PyTree, PyTree]:
        def value(part: Any, index: int) -> PyTree:
            if not callable(part):
                return part
            return part(draws.key_for(seed, Stream.START, index))

        pair = (value(self.xc, 0), value(self.xd, 1))
        if self.joint is not None:
            pair = value(self.joint, 0)
        if self.from_model:
            pair = method("initial_state")()
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(
                "`initial_state`, or a function given as `xc0` with no `xd0`, must "
                "return the pair (xc0, xd0). For a random xc0 alone, pass `xd0` too."
            )
        return as_arrays("xc0", pair[0]), as_arrays("xd0", pair[1])

    def faults(self, seed: Seed) -> list[tuple[Status, Array]]:
        """The integers and indices that `draw` takes out of their ranges."""
        parts = zip(self[:3], (0, 1, 0), strict=True)
        return [
            fault
            for part, index in parts
            if callable(part)
            for fault in faults_of(
                part, draws.key_for(seed, Stream.START, index)
            ).items()
        ]


def is_array_literal(value: object) -> bool:
    """A list of numbers, or of such lists, stands for an array and not for a pytree."""
    return isinstance(value, list) and all(
        is_array_literal(item) or np.isscalar(item) or getattr(item, "ndim", 1) == 0
        for item in value
    )


def check_fits(name: str, leaf: PyTree) -> None:
    """Without float64, JAX narrows NumPy's integers to 32 bits, and lets them wrap."""
    for x in leaf if isinstance(leaf, list) else ():
        check_fits(name, x)
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu":
        narrow = jax.dtypes.canonicalize_dtype(leaf.dtype)
        for x in np.extract(leaf != leaf.astype(narrow), leaf)[:1]:
            raise ValueError(
                f"`{name}` holds the integer {x}, which does not fit {narrow}. Give it "
                f"as a float, or {USE_FLOAT64}."
            )


def as_arrays(name: str, tree: PyTree) -> PyTree:
    def convert(leaf: PyTree) -> Array:
        check_fits(name, leaf)
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError, OverflowError) as error:
            raise TypeError(
                f"`{name}` must be a number, array or pytree of them, got {leaf!r}."
            ) from error
        if array.dtype.kind not in "biuf" or array.dtype == np.float16:
            raise TypeError(
                f"`{name}` must hold booleans, integers, float32 or float64, got "
                f"{array.dtype}. Write a complex state as two real ones."
            )
        return array

    return jax.tree.map(convert, tree, is_leaf=is_array_literal)
