"""Every use of a dependency's private or semi-private parts."""

import equinox.internal as eqxi
from jaxtyping import Array, Bool


def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Reduce over every enclosing `vmap`, so that `lax.cond` still skips work."""
    return eqxi.unvmap_any(flag)
