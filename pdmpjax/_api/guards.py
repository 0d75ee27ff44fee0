"""Raising on failed paths, also under `jit`."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.parts import missing
from .._model.solution import Solution, explain
from .._model.status import SimulationError
from .._xla.devices import on_each_device
from .._xla.private import any_in_batch, is_tracer, known_value

T = TypeVar("T")

_KEEP_GOING = (
    "\nWith throw=False the run returns, and `ok` and `status` mark such paths."
)


def raise_on_failure(
    result: T, solution: Solution, hint: str = _KEEP_GOING, model: Any = None
) -> T:
    """Return `result`, or raise if a path failed: at once, or when `jit` runs."""
    remedies = getattr(model, "_remedies", {})

    def message(status: Any, t: Any) -> str:
        own = (f" {text}" for code, text in remedies.items() if np.any(status == code))
        return explain(status, t) + "".join(own) + hint

    # Under `grad` without `jit` the times are traced, and yet known.
    status, t = known_value(solution.status), known_value(solution.t_final)
    if status is not None and not np.asarray(status).any():
        return result
    if status is not None and t is not None:
        kept = None if is_tracer(solution) or solution.n_jumps is None else solution
        raise SimulationError(message(status, t), kept)

    def fail(status: Any, t: Any) -> np.ndarray:
        raise SimulationError(message(status, t))

    def call_back(_: Any, status: Array, t: Array) -> Array:
        shape = jax.ShapeDtypeStruct((1,), jnp.bool_)
        return jax.pure_callback(fail, shape, status, t, vmap_method="broadcast_all")

    def report(status: Array, t: Array) -> Array:
        # An ensemble spans the devices. If one alone raised, the rest would hang.
        spread = on_each_device if status.size > 1 else lambda fn, *xs: fn(0, *xs)
        return spread(call_back, status, t).all()

    failed = any_in_batch(~jnp.all(solution.ok))
    facts = solution.status, lax.stop_gradient(solution.t_final)
    passed = lax.cond(failed, report, lambda *_: jnp.array(True), *facts)
    # Every output depends on the check, or XLA would drop it.
    return jax.tree.map(lambda x: jnp.where(passed, x, missing(x.dtype)), result)


def require(value: T, ok: Any, message: str) -> T:
    """Return `value`, or raise unless all is ok: at once, or when `jit` runs."""
    if (known := known_value(ok)) is None:
        return eqx.error_if(jax.tree.map(jnp.asarray, value), ~jnp.all(ok), message)
    if not np.asarray(known).all():
        raise ValueError(message)
    return value
