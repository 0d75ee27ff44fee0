"""Warning of an estimate whose standard error cannot be trusted, for want of events."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from pdmpjax._compilers.xla.private import any_in_batch, known_value
from pdmpjax._engine.core.parts import Flag

# With more events than this, a standard error is right to a factor of about 1.5.
HANDFUL = 4
FEW_IN_MEAN = (
    "All paths, or all but a handful, give the same value. If another is merely rare, "
    "the estimate rests on too few events, and its standard error is too small. An "
    "event that no path shows may still have a probability of 3 / n_paths. Raise "
    "`n_paths`."
)
FEW_IN_GRADIENT = (
    "A parameter being differentiated changes the rate of jumps that no path has "
    "made, so the gradient and its standard error leave them out. Raise `n_paths`, or "
    "raise that rate and scale the result."
)


def warn_if(flag: Flag | bool, message: str) -> None:
    """Warn if `flag` is true: at once if it is known, or else when `jit` runs."""
    warn = functools.partial(_warn_if, message)
    if (known := known_value(flag)) is not None:
        return warn(known)
    anywhere = any_in_batch(jnp.asarray(flag))
    lax.cond(anywhere, lambda: jax.debug.callback(warn, flag), lambda: None)


def _warn_if(message: str, flag: ArrayLike) -> None:
    if np.any(flag):
        warnings.warn(message, RuntimeWarning, stacklevel=6)


def rests_on_few(values: PyTree, n_jumps: Array, may_jump: ArrayLike) -> Flag | bool:
    """Whether some array of `values` looks certain though it may not be.

    Such an array is the same on all paths but a handful. In addition, either hardly any
    path jumped though it could have, or the array looks like the indicator or the count
    of an event. Any other value that does not vary is taken to be fixed by the model.
    """
    leaves = [x for x in jax.tree.leaves(values) if x.size]
    known = [known_value(x) for x in (*leaves, n_jumps, may_jump)]
    # Use NumPy if all values are known, so that nothing is compiled.
    xp: Any = jnp if any(x is None for x in known) else np
    given: Any = (
        lax.stop_gradient([*leaves, n_jumps, may_jump])
        if xp is jnp
        else map(np.asarray, known)
    )
    *leaves, n_jumps, may_jump = given
    most, n_active = min(HANDFUL, len(n_jumps) // 50), (n_jumps > 0).sum()
    found = False
    for x in leaves:
        # If at most HANDFUL paths differ, the median of `first` is the usual value.
        first = xp.sort(x[: 2 * HANDFUL + 1], axis=0)
        usual = first[len(first) // 2]
        n_unusual = (x != usual).reshape(len(x), -1).any(1).sum()
        is_event = (x.dtype.kind != "f") | ((usual == 0) | (usual == 1)).all()
        is_idle = may_jump & (n_active <= most)
        found |= (n_unusual <= most) & (is_idle | (is_event & (n_active > 0)))
    return found
