"""A model as the loops see it: functions of parts, with checked shapes and dtypes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._model.mistakes import explained, method_name
from pdmpjax._model.pdmp import PDMP, defines
from pdmpjax._model.solution import JumpKind

from .parts import Layout, Parts

JUMP_METHODS = {
    JumpKind.RANDOM: "jump",
    JumpKind.BOUNDARY: "boundary_jump",
    JumpKind.SCHEDULED: "scheduled_jump",
    JumpKind.COMPLETION: "complete",
}

# A cast to a kind of lower rank loses information.
_KINDS = {"b": 0, "u": 1, "i": 1, "f": 2, "c": 3}


class Past(NamedTuple):
    """The state at `t - lags`, with one row per lag."""

    xc: Any
    xd: Any


@dataclasses.dataclass(frozen=True)
class Signature:
    """What is known of a model and its state while tracing."""

    xc: Layout
    xd: Layout
    dtype: Any
    n_channels: int = 0
    n_boundaries: int = 0
    n_scheduled: int = 0
    n_lags: int = 0
    features: tuple[Any, ...] = ()  # the `Feature` classes that the model uses
    # Nothing changes between jumps, so waiting times are exponential.
    is_constant: bool = False
    # `ends` reads t or xc, so its answer may change between jumps.
    ends_drifts: bool = False
    # The probes of each method that t or xc can move, as (method, kind, marks).
    probes: frozenset[tuple[str, Any, int]] = frozenset()
    # The methods whose roots and logarithms are all of plainly positive arguments.
    regular: frozenset[str] = frozenset()
    # The methods whose slopes JAX cannot take.
    unreadable: frozenset[str] = frozenset()
    # The flow or the rates check, print or loop on the state that they are given.
    needs_valid_states: bool = False
    # The flow and the rates take so long to compile that few copies of them are made.
    is_long: bool = False
    # The model's functions close over values that JAX is transforming.
    has_free_tracers: bool = False
    # The shapes of what each of the system's `functionals` gives.
    functionals: tuple[tuple[str, Layout], ...] = ()
    functionals_drift: bool = False  # some functional reads t or xc


class System(eqx.Module):
    model: PDMP
    signature: Signature = eqx.field(static=True)
    # Stand-ins for methods, which take the model as their first argument.
    replacements: dict[str, Callable] | None = None
    # The functions of (t, xc, xd) whose "highest" values or "integrals" are wanted.
    functionals: dict[str, Callable] | None = None

    def method(self, name: str) -> Callable:
        if self.replacements is None:
            return getattr(self.model, name)
        return functools.partial(self.replacements[name], self.model)

    def has(self, name: str) -> bool:
        return defines(self.model, name)

    def call(self, name: str, t: Array, xc: Parts, xd: Parts, *rest: PyTree) -> PyTree:
        """Call one of the model's methods on the state as the user knows it."""
        state = self.signature.xc.join(xc), self.signature.xd.join(xd)
        return self.apply(name, t, *state, *rest)

    def apply(self, name: str, *args: PyTree) -> PyTree:
        with explained(self.model, name, args):
            return self.method(name)(*args)

    def flow(self, t: Array, xc: Parts, xd: Parts, past: Past | None = None) -> Parts:
        if self.signature.xc.size == 0:
            return xc

        def flow(t: Array, xc: Parts, xd: Parts, *past: Past) -> Parts:
            return self.as_parts("flow", self.call("flow", t, xc, xd, *past))

        return scalarised(flow, t, xc, xd, *([past] if past else []), n_inexact=2)

    def rates(self, t: Array, xc: Parts, xd: Parts, past: Past | None = None) -> Parts:
        if not self.has("rates"):
            return ()

        def rates(t: Array, xc: Parts, xd: Parts, *past: Past) -> Parts:
            return self.as_parts("rates", self.call("rates", t, xc, xd, *past))

        return scalarised(rates, t, xc, xd, *([past] if past else []), n_inexact=2)

    def functional(self, name: str, t: Array, xc: Parts, xd: Parts) -> Array:
        """All that one of the `functionals` gives, as a vector."""
        assert self.functionals is not None
        state = self.signature.xc.join(xc), self.signature.xd.join(xd)
        leaves = jax.tree.leaves(self.functionals[name](t, *state))
        return jnp.hstack([jnp.ravel(jnp.asarray(x, t.dtype)) for x in leaves])

    def integrands(self, t: Array, xc: Parts, xd: Parts) -> Array:
        """All functionals, by name. A maximum's function may be -inf, to be ignored."""
        parts = {
            x: self.functional(x, t, xc, xd) for x, _ in self.signature.functionals
        }
        if (values := parts.get("highest")) is not None:
            parts["highest"] = jnp.where(jnp.isinf(values), 0, values)
        return jnp.hstack(list(parts.values()))

    def as_parts(self, name: str, value: PyTree) -> Parts:
        """Check and split the result of `flow`, or of a method that gives a vector."""
        if name == "flow":
            return self._conform(name, "xc", value)
        vector = self.vector(name, value)
        return Layout.of(vector).split(vector) if vector.size else ()

    def exact_flow(self, t: Array, xc: Parts, xd: Parts, dt: Array) -> Parts:
        return self._conform("exact_flow", "xc", self.call("exact_flow", t, xc, xd, dt))

    def jump(
        self, name: str, t: Array, xc: Parts, xd: Parts, index: Array, key: PRNGKeyArray
    ) -> tuple[Parts, Parts]:
        """Apply `jump`, `boundary_jump`, `scheduled_jump` or `complete`."""

        def jump(t: Array, xc: Parts, xd: Parts, index: Array) -> tuple[Parts, Parts]:
            return self.state(name, self.call(name, t, xc, xd, index, key))

        return scalarised(jump, t, xc, xd, index)

    def boundaries(self, t: Array, xc: Parts, xd: Parts) -> Array:
        def boundaries(t: Array, xc: Parts, xd: Parts) -> Array:
            return self.vector("boundaries", self.call("boundaries", t, xc, xd))

        return scalarised(boundaries, t, xc, xd)

    def times(self, name: str) -> Array:
        """The model's `scheduled_times` or `lags`."""
        return self.vector(name, self.apply(name))

    def initial_history(self, t: Array) -> tuple[Parts, Parts]:
        return self.state("history", self.apply("history", t))

    def state(self, name: str, value: PyTree) -> tuple[Parts, Parts]:
        if not isinstance(value, tuple | list) or len(value) != 2:
            raise ValueError(
                f"{self._name(name)} must return the pair (xc, xd), with None for a "
                f"part that the model lacks; got {eqx.tree_pformat(value)}."
            )
        return self._conform(name, "xc", value[0]), self._conform(name, "xd", value[1])

    def vector(self, name: str, value: PyTree) -> Array:
        array = self._real(name, value)
        if array.ndim > 1:
            raise ValueError(
                f"{self._name(name)} must return a vector, got shape {array.shape}. "
                "Flatten it with .ravel()."
            )
        return jnp.atleast_1d(array)

    def scalar(self, name: str, value: ArrayLike) -> Array:
        array = self._real(name, value)
        if array.size != 1:
            raise ValueError(
                f"{self._name(name)} must return a scalar, got shape {array.shape}."
            )
        return array.reshape(())

    def _name(self, name: str) -> str:
        return method_name(self.model, name)

    def _real(self, name: str, value: PyTree) -> Array:
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            array = None
        if array is None or jnp.iscomplexobj(array):
            raise ValueError(
                f"{self._name(name)} must return real numbers in one array, got "
                f"{eqx.tree_pformat(value)}. Join numbers and vectors with jnp.hstack."
            )
        return array.astype(self.signature.dtype)

    def _conform(self, name: str, part: str, value: PyTree) -> Parts:
        """Check that `value` is shaped like `xc` or `xd`, and cast it to match."""
        layout: Layout = getattr(self.signature, part)
        try:
            leaves = [jnp.asarray(x) for x in layout.treedef.flatten_up_to(value)]
        except (ValueError, TypeError):
            leaves = None
        if leaves is None or [x.shape for x in leaves] != [
            spec.shape for spec in layout.leaves
        ]:
            expected = jax.tree.map(lambda x: x.shape, layout.shapes)
            is_array = isinstance(layout.shapes, jax.ShapeDtypeStruct)
            hint = "" if is_array else f" Return the same containers as {part}0 has."
            raise ValueError(
                f"{self._name(name)} must return a value shaped like {part}0: expected "
                f"shape {expected}, got {jax.tree.map(jnp.shape, value)}.{hint}"
            )
        for leaf, spec in zip(leaves, layout.leaves, strict=True):
            if _KINDS.get(leaf.dtype.kind, 2) > _KINDS.get(spec.dtype.kind, 2):
                raise TypeError(
                    f"{self._name(name)} returned {part} as {leaf.dtype}, which would "
                    f"be truncated to the dtype of {part}0, {spec.dtype}. Return that "
                    f"dtype, or give {part}0 the wider one. The order is (xc, xd)."
                )
        return layout.split(layout.cast(leaves))
