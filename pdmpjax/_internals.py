"""Every use of a dependency's private or semi-private parts."""

from collections.abc import Sequence
from typing import Any

import equinox.internal as eqxi
from jaxtyping import Array, Bool


def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Reduce over every enclosing `vmap`, so that `lax.cond` still skips work."""
    return eqxi.unvmap_any(flag)


def apply_equation(eqn: Any, operands: Sequence) -> list:
    """Evaluate one equation of a jaxpr, as `jax.core.eval_jaxpr` does."""
    params = eqn.primitive.get_bind_params(eqn.params)
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **params)
    return results if eqn.primitive.multiple_results else [results]
