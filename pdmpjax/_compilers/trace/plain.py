"""Reading a model's arithmetic alone, without its side effects or its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from pdmpjax._compilers.xla.private import Equation

from .walk import Marks, Reader


def is_opaque(eqn: Equation) -> bool:
    """Whether the equation runs code that is not in the traced program."""
    name = eqn.primitive.name
    return "callback" in name or name in ("ffi_call", "debug_print")


def is_float(var: Any) -> bool:
    dtype = getattr(var.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.floating)


def is_complex(var: Any) -> bool:
    dtype = getattr(var.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating)


def takes_key(eqn: Equation) -> bool:
    types = (getattr(var.aval, "dtype", bool) for var in eqn.invars)
    return any(jnp.issubdtype(each, jax.dtypes.prng_key) for each in types)


class Plain(Reader):
    """A reader that ignores `stop_gradient` and custom derivatives, so that slopes are
    the true ones. Callbacks are not run, and give zeros."""

    def apply(self, eqn: Any, operands: list[ArrayLike], marks: Marks) -> list:
        if eqn.primitive.name == "stop_gradient":
            return operands
        if is_opaque(eqn):
            return [jnp.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars]
        return super().apply(eqn, operands, marks)
