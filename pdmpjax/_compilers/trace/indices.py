"""Noticing an index beyond the end of an array. Without a word, JAX clamps such a read
and drops such a write."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from pdmpjax._compilers.xla.private import (
    apply_equation,
    is_from_subscript,
    is_unguarded_write,
)

from .suspects import Suspect, Suspecting, either
from .walk import Marks

# These primitives only move entries, so they can move the entries' flags too.
_MOVES = frozenset(
    (
        "broadcast_in_dim",
        "concatenate",
        "reshape",
        "rev",
        "slice",
        "squeeze",
        "stack",
        "transpose",
    )
)
# These primitives mix entries, though the result may have the operand's shape.
_MIXES = frozenset(
    ("cumsum", "cumprod", "cummax", "cummin", "dot_general", "gather", "sort")
)


def goes_beyond(fn: Callable, *args: PyTree) -> Bool[Array, ""] | None:
    """Whether the result of `fn(*args)` uses an index that is out of range, or None if
    the arguments choose no index."""
    return _Indexing().finds(fn, *args)


class _Indexing(Suspecting):
    """A wrong entry may be thrown away, as by `jnp.where` or a factor of zero. So each
    value carries flags for its entries, and only those of the result count."""

    def apply(self, eqn: Any, operands: list, marks: Marks) -> list:
        arrays, earlier = self.released(operands)
        results = super().apply(eqn, arrays, marks)
        flags = _out_of_range(eqn, arrays, marks)
        if earlier:
            flags.append(_handed_on(eqn, operands, arrays))
        if not flags:
            return results
        is_wrong = either(flags)
        return [Suspect(x, jnp.broadcast_to(is_wrong, x.shape)) for x in results]


def _out_of_range(eqn: Any, operands: list, marks: Marks) -> list[Array]:
    """Flags for the indices of this equation that are out of range.

    Only `x[i]` and writes without a `mode` count, since other ways to index say what
    they want beyond the end.
    """
    name, params = eqn.primitive.name, eqn.params
    if name.startswith("scatter") and marks[1] and is_unguarded_write(eqn):
        return [_drops(eqn, *operands)]
    if name not in ("dynamic_slice", "gather") or not is_from_subscript(eqn):
        return []
    if name == "dynamic_slice":
        most = np.subtract(np.shape(operands[0]), params["slice_sizes"]).tolist()
        axes = zip(operands[1:], most, marks[1:], strict=True)
        return [_outside(i, last) for i, last, is_chosen in axes if is_chosen]
    if not marks[1]:
        return []
    numbers, shape = params["dimension_numbers"], eqn.outvars[0].aval.shape
    most = np.subtract(np.shape(operands[0]), params["slice_sizes"])
    is_outside = _outside(operands[1], most[list(numbers.start_index_map)]).any(-1)
    axes = [i for i in range(len(shape)) if i not in numbers.offset_dims]
    return [lax.broadcast_in_dim(is_outside, shape, axes)]


def _drops(eqn: Any, array: Array, indices: Array, updates: Array) -> Array:
    """Whether a scatter loses an update. Adding zero loses nothing."""
    numbers = eqn.params["dimension_numbers"]
    sizes = np.array(np.shape(array))[list(numbers.scatter_dims_to_operand_dims)]
    is_lost = _outside(indices, sizes - 1).any(-1)
    if eqn.primitive.name in ("scatter-add", "scatter-sub"):
        is_lost &= jnp.any(updates != 0, numbers.update_window_dims)
    return is_lost.any()


def _outside(index: Array, last: Any) -> Array:
    index = jnp.asarray(index).astype(int)
    return (index < 0) | (index > last)


def _handed_on(eqn: Any, operands: list, arrays: list) -> Any:
    """Flags that broadcast to each result, from those of the operands."""
    name = eqn.primitive.name
    flags: list[Any] = [
        x.is_wrong if isinstance(x, Suspect) else np.zeros(np.shape(x), bool)
        for x in operands
    ]
    if name in _MOVES:
        return apply_equation(eqn, flags)[0]
    if name == "select_n":
        return flags[0] | lax.select_n(arrays[0], *flags[1:])
    if name in ("mul", "and"):
        (a, b), (x, y) = flags, arrays
        return (a & (b | (y != 0))) | (b & (x != 0))
    shapes = {x.aval.shape for x in eqn.outvars}
    is_entrywise = name not in _MIXES and len(shapes) == 1
    return either(
        (x if is_entrywise and x.shape in shapes else jnp.any(x) for x in flags),
    )
