"""Checks on the numbers of a network, wherever they are not traced."""

import functools
import math
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._compilers.xla.sums import entry_at

from ._formula import Formula, make, names, number, parameter, substitution
from ._plan import Plan

_USE_64_BITS = 'call jax.config.update("jax_enable_x64", True) first'


def as_leaf(name: str, value: ArrayLike) -> Any:
    """Numbers become floats, so that they can be trained. Pytrees are left alone."""
    if value is None or isinstance(value, str):
        raise TypeError(f"Parameter {name!r} must be a number, got {value!r}.")
    if isinstance(value, jax.Array) and value.ndim == 0 and value.dtype.kind in "iu":
        return value.astype(float)
    if not isinstance(value, numbers.Real):
        return value
    value, limits = float(value), jnp.finfo(jnp.result_type(float))
    if math.isnan(value):
        raise ValueError(f"Parameter {name!r} must be a number, got nan.")
    in_range = float(limits.tiny) <= abs(value) <= float(limits.max)
    if limits.bits < 64 and 0 < abs(value) < math.inf and not in_range:
        raise ValueError(
            f"Parameter {name!r} = {value:g} is outside the range of float32. Rescale "
            f"it, or {_USE_64_BITS}."
        )
    # Give the leaf a strong type. A Python number is weakly typed and a trained value
    # is not, and a change of type would recompile.
    return jnp.asarray(np.asarray(value, limits.dtype))


def check_amounts(plan: Plan, parameters: Mapping[str, Any]) -> None:
    """Initial values must be finite, and counts whole, also where events set them."""
    variables = plan.continuous + plan.counts + plan.values
    counts = set(plan.counts)
    stated = [
        (f"The initial value of {name!r}", name, formula)
        for name, formula in zip(variables, plan.initial, strict=True)
    ]
    stated += [
        (f"What event {event.name!r} assigns to {name!r}", name, make("mul", *factors))
        for event in plan.events
        for name, *factors in event.assignments
    ]
    evaluate = _evaluation([formula for *_, formula in stated], parameters)
    for what, name, formula in stated:
        if (result := evaluate(formula)).op != "number":
            continue
        if not math.isfinite(result.value):
            raise ValueError(f"{what} must be finite, got {result.value}.")
        if name in counts:
            value = round(result.value) if plan.rounds else result.value
            _check_count(what, name, value, formula.op == "number")


def _evaluation(formulas: Sequence[Formula], parameters: Mapping[str, Any]) -> Callable:
    known: dict[Formula, Formula] = {
        parameter(name): number(float(value))
        for name in names(formulas, "parameter")
        if isinstance(value := parameters[name], numbers.Real | jax.Array)
        and not is_tracer(value)
    }
    return substitution(known)


def emptied(plan: Plan, parameters: Mapping[str, Any]) -> dict[str, float]:
    """The initial amounts that rounding takes to zero."""
    formulas = plan.initial[len(plan.continuous) :][: len(plan.counts)]
    known = map(_evaluation(formulas, parameters), formulas)
    values = (x.value if x.op == "number" else 0 for x in known)
    return {
        k: x for k, x in zip(plan.counts, values, strict=True) if x and not round(x)
    }


def _check_count(what: str, name: str, value: float, is_exact: bool) -> None:
    # A product such as 0.07 * 100 is whole but for rounding.
    eps = float(jnp.finfo(float if is_exact else jnp.result_type(float)).eps)
    if abs(value - round(value)) > max(8 * eps, 1e-12) * abs(value) or value < 0:
        raise ValueError(
            f"{what} is {value:.12g}, but a count is a whole number of molecules, at "
            "least zero. Round it, give `system_size` to convert it to molecules, or "
            f"pass continuous=[{name!r}]."
        )
    limits = jnp.iinfo(jnp.result_type(int))
    if value > limits.max:
        wider = f", or {_USE_64_BITS}" if limits.bits < 64 else ""
        raise ValueError(
            f"{what} is {value:.12g}, which is too large for {limits.dtype}. Pass "
            f"continuous=[{name!r}]{wider}."
        )


class Packed(eqx.Module, Mapping):
    """Parameters with their scalars in one array.

    XLA is very slow to compile loops that carry thousands of scalars.
    """

    scalars: jax.Array
    others: dict[str, Any]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, parameters: Mapping[str, Any]):
        values = _ByIdentity(parameters.values())
        one_of_each_type = dict(zip(map(type, values), values, strict=True))
        split = _split if is_tracer([*one_of_each_type.values()]) else _split_again
        names, scalars, others = split(
            tuple(parameters), values, jnp.result_type(float)
        )
        self.names, self.scalars = names, jnp.asarray(scalars)
        self.others = {name: parameters[name] for name in others}

    def places(self, names: Iterable[str]) -> list[int | None]:
        return list(map(_places(self.names).get, names))

    def __getitem__(self, name: str) -> Any:
        (place,) = self.places([name])
        return self.others[name] if place is None else entry_at(self.scalars, place)

    def __iter__(self) -> Iterator[str]:
        return iter((*self.names, *self.others))

    def __len__(self) -> int:
        return len(self.names) + len(self.others)


@functools.lru_cache(4)
def _places(names: tuple[str, ...]) -> dict[str, int]:
    return {name: i for i, name in enumerate(names)}


class _ByIdentity(tuple):
    """Arrays as a key. They never change, so the same objects hold the same numbers."""

    def __hash__(self) -> int:
        return hash(tuple(map(id, self)))

    def __eq__(self, other: Any) -> bool:
        return len(self) == len(other) and all(map(operator.is_, self, other))


class _Names(tuple):
    """A single leaf to JAX, which would otherwise visit each name on every call."""


def _split(
    names: tuple[str, ...], values: _ByIdentity, dtype: np.dtype
) -> tuple[_Names, ArrayLike, list[str]]:
    """The names of the scalars, their values in one array, and the other names."""
    own = {
        name: x
        for name, x in zip(names, values, strict=True)
        if isinstance(x, jax.Array) and x.shape == () and x.dtype == dtype
    }
    xp: Any = jnp if is_tracer(own) else np  # NumPy is far faster, one by one
    scalars = xp.array([xp.asarray(x) for x in own.values()], dtype)
    return _Names(own), scalars, [name for name in names if name not in own]


_split_again = functools.lru_cache(2)(_split)
