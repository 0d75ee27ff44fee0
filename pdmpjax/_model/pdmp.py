import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from pdmpjax._compilers.xla.private import is_tracer

from .pickling import Portable


class PDMP(eqx.Module, Portable):
    """A piecewise deterministic Markov process. Its array fields are its parameters.

    The state is a continuous part `xc` and a discrete part `xd`. Each is a scalar, an
    array, a pytree of them, or `None`. A subclass defines `flow`, `rates` and `jump`,
    as far as it has a flow and random jumps, and any of these:

    | method | returns |
    | --- | --- |
    | `initial_state()` | `(xc0, xd0)`, used when a call gives none |
    | `observables(t, xc, xd)` | a dict of named values, for plots and tables |
    | `rate_bound(t, xc, xd)` | a bound on the total rate, or `(bound, valid_for)` |
    | `exact_flow(t, xc, xd, dt)` | `xc` after `dt` |
    | `boundaries(t, xc, xd)` | values that force a jump on falling to zero |
    | `boundary_jump(t, xc, xd, index, key)` | `(xc, xd)` after that jump |
    | `scheduled_times()` | sorted times of forced jumps or discontinuities |
    | `scheduled_jump(t, xc, xd, index, key)` | `(xc, xd)` after that jump |
    | `delay(t, xc, xd, channel, key)` | the time until a firing completes, or `inf` |
    | `complete(t, xc, xd, channel, key)` | `(xc, xd)` after the completion |
    | `ends(t, xc, xd)` | whether the path ends in this state, asked after each jump |
    | `lags()` | constant lags; `flow` and `rates` then take a last argument `past` |
    | `history(t)` | `(xc, xd)` before the start, for a model with lags |

    An attribute of one of these names that is `None` counts as not defined.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        # Python may share one object between equal literals. Each default becomes an
        # object of its own, so that `is_default` can tell it from an argument.
        super().__init_subclass__(**options)
        for name, value in list(vars(cls).items()):
            if type(value) is float:
                setattr(cls, name, value * 1.0)

    def __setstate__(self, state: PyTree) -> None:
        # A pickle keeps the value of a default, and not which object it was.
        super().__setstate__(state)
        for name, value in vars(self).items():
            default: Any = getattr(type(self), name, None)
            if type(value) is type(default) is float and value.hex() == default.hex():
                vars(self)[name] = default

    def flow(self, t: Array, xc: PyTree, xd: PyTree) -> Any:
        """dxc/dt, shaped like `xc`. Not needed when `xc` is `None`."""
        raise NotImplementedError

    def rates(self, t: Array, xc: PyTree, xd: PyTree) -> Any:
        """The rate of each channel: shape `(channels,)`, each at least zero."""
        raise NotImplementedError

    def jump(
        self, t: Array, xc: PyTree, xd: PyTree, channel: Array, key: PRNGKeyArray
    ) -> tuple[Any, Any]:
        """The new `(xc, xd)` when `channel` fires. `key` is for random jumps."""
        raise NotImplementedError


def defines(model: PDMP, name: str) -> bool:
    """Whether the model has its own method of this name."""
    method = getattr(model, name, None)
    inherited = getattr(type(model), name, None) is getattr(PDMP, name, False)
    return method is not None and not inherited


def is_default(model: PDMP, name: str) -> bool:
    """Whether this field is a float that was left out when the model was made."""
    default = getattr(type(model), name, None)
    return type(default) is float and getattr(model, name) is default


def refuses(fn: Callable, args: tuple) -> bool:
    """Whether `fn` cannot take these arguments, as far as its signature is known."""
    try:
        inspect.signature(fn).bind(*args)
    except (TypeError, ValueError) as error:
        return isinstance(error, TypeError)
    return False


class _FromFunctions(PDMP):
    params: PyTree
    stoichiometry: Array
    flow_fn: Callable | None
    rates_fn: Callable

    def _call(self, fn: Callable, *args: PyTree) -> PyTree:
        args = args if self.params is None else (*args, self.params)
        try:
            return fn(*args)
        except TypeError as error:
            if not refuses(fn, args):
                raise
            raise TypeError(
                "The functions of from_functions take (t, xc, xd), or (t, xc, xd, "
                f"params) if `params` is given: {error}."
            ) from error

    def flow(self, t: Array, xc: PyTree, xd: PyTree) -> PyTree:
        if self.flow_fn is None:
            raise ValueError("xc0 is not None, so from_functions needs `flow`.")
        return self._call(self.flow_fn, t, xc, xd)

    def rates(self, t: Array, xc: PyTree, xd: PyTree) -> Array:
        rates = jnp.atleast_1d(jnp.asarray(self._call(self.rates_fn, t, xc, xd)))
        expected = rates.shape + jnp.shape(xd)
        if xd is None or self.stoichiometry.shape != expected:
            raise ValueError(
                "`stoichiometry` must have one row per channel, each shaped like the "
                f"array xd0: expected shape {expected}, got {self.stoichiometry.shape}."
            )
        return rates

    def jump(
        self, t: Array, xc: PyTree, xd: PyTree, channel: Array, key: PRNGKeyArray
    ) -> tuple[Any, Any]:
        return xc, xd + self.stoichiometry[channel]


def from_functions(
    *,
    rates: Callable,
    stoichiometry: ArrayLike | list,
    flow: Callable | None = None,
    params: PyTree = None,
) -> PDMP:
    """Make a model whose jumps add a row of `stoichiometry` to `xd`.

    Args:
        rates: `rates(t, xc, xd)`, with one entry per channel.
        stoichiometry: One row per channel, each shaped like `xd`.
        flow: `flow(t, xc, xd)`. Leave it out if there is no continuous state.
        params: A pytree that both functions get as a fourth argument. It is kept as
            `model.params`, and new values in it do not recompile.
    """
    for name, fn in (("rates", rates), ("flow", rates if flow is None else flow)):
        if not callable(fn):
            raise TypeError(f"`{name}` must be a function of (t, xc, xd), got {fn!r}.")
    if not is_tracer(stoichiometry):
        # np.eye and np.zeros give whole numbers as floats.
        changes = np.asarray(stoichiometry)
        stoichiometry = changes.astype(int) if np.all(changes % 1 == 0) else changes
    return _FromFunctions(params, jnp.asarray(stoichiometry), flow, rates)
