"""Values that may be wrong, and that count as a fault only where they are used."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from pdmpjax._compilers.xla.private import Equation

from .plain import Plain, takes_key
from .walk import Marks, read


class Suspect(NamedTuple):
    value: Array
    is_wrong: Bool[Array, "..."]


class Suspecting(Plain):
    """A reader whose `apply` may return a `Suspect`. The flags in `is_wrong` become
    notes when the value is `released`."""

    def finds(self, fn: Callable, *args: PyTree) -> Bool[Array, ""] | None:
        """Whether `fn(*args)` has a fault, or None if it holds nothing that could."""
        _, flags = read(self, fn, *args, marks=[1] * len(args))
        return either(map(jnp.any, flags)) if flags else None

    def enters(self, eqn: Equation, marks: Marks) -> bool:
        """Skip samplers, whose integers overflow on purpose."""
        return not is_sampler(eqn)

    def released(self, values: list) -> tuple[list, list]:
        arrays = [x.value if isinstance(x, Suspect) else x for x in values]
        return arrays, [x.is_wrong for x in values if isinstance(x, Suspect)]


def either(flags: Iterable[Array]) -> Array:
    return functools.reduce(operator.or_, flags)


def is_sampler(eqn: Equation) -> bool:
    is_private = eqn.params.get("name", "").startswith("_")
    return takes_key(eqn) and (is_private or eqn.primitive.name == "random_poisson")
