"""What was measured of a path: values, or the laws that they follow."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from pdmpjax._compilers.trace.reuse import reused
from pdmpjax._engine.core.initial import is_array_literal
from pdmpjax._engine.core.parts import any_of, constant
from pdmpjax._engine.run.describe import any_key
from pdmpjax._model.faults import OUT_OF_RANGE, nan_at_fault
from pdmpjax._model.pdmp import PDMP, defines
from pdmpjax._model.structure import has_users_code

Observe = Callable[..., Any] | str | Sequence[str] | None

_EXTRAS = ("key", "model", "previous")


class Previous(NamedTuple):
    """The state at the previous time of a series. The first time gets the start."""

    t: Array
    xc: Any
    xd: Any


class Observer(eqx.Module):
    """The user's `observe`, cut down to `names` if it gives a dict."""

    fn: Callable | None
    extras: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    previous: Previous | None = None

    def after(self, previous: tuple) -> "Observer":
        return dataclasses.replace(self, previous=Previous(*previous))

    def __call__(
        self, model: PDMP, t: Array, xc: PyTree, xd: PyTree, key: PRNGKeyArray
    ) -> PyTree:
        """One observation, drawn from its law if it has one."""
        value = self.given(model, t, xc, xd, key)
        parts = _parts(value)
        drawn = [_draw(x, key, i) if is_law(x) else x for i, x in enumerate(parts)]
        return (
            dict(zip(sorted(value), drawn, strict=True))
            if isinstance(value, dict)
            else drawn[0]
        )

    def log_prob(
        self, model: PDMP, state: tuple, key: PRNGKeyArray, row: tuple
    ) -> Array:
        """The log-probability of `row`: the data, and flags of which were measured."""
        t, xc, xd = state
        laws = _parts(self.given(model, t, xc, xd, key))
        terms = map(_log_prob, laws, *map(_parts, row))
        total = jnp.asarray(sum(terms), t.dtype)
        is_measured = any_of(jnp.any(x) for x in _parts(row[1]))
        return jnp.where(is_measured, self.checked(total, model, state, key), total)

    def checked(
        self, value: Array, model: PDMP, state: tuple, key: PRNGKeyArray
    ) -> Array:
        """`value`, or NaN if an integer or an index in `observe` leaves its range."""
        if self.fn is None and not has_users_code(model):
            return value
        own, model = constant((self, model))
        return nan_at_fault(value, functools.partial(own.given, model, key=key), *state)

    def gap(self, model: PDMP, state: tuple, key: PRNGKeyArray, row: tuple) -> Array:
        """By how many counts the state misses a row that it cannot give."""
        t, xc, xd = state
        laws = _parts(self.given(model, t, xc, xd, key))
        return jnp.asarray(sum(map(_gap, laws, *map(_parts, row))), t.dtype)

    def breakable(
        self, model: PDMP, state: tuple, key: PRNGKeyArray, row: tuple
    ) -> list:
        """Values that are discontinuous wherever `log_prob` is. The filter searches
        them for steps, which a gradient would miss."""

        def own(law: Any, *data: Array) -> PyTree:
            if getattr(law, "_is_continuous", False):  # rounding could mimic a step
                return [jnp.asarray(x) for x in jax.tree.leaves(law)]
            # With a finite value for -inf, the edge of a law's range is a step.
            log_prob = _log_prob(law, *data)
            return jnp.where(log_prob == -jnp.inf, -1e6, log_prob)

        t, xc, xd = state
        laws = _parts(self.given(model, t, xc, xd, key))
        return list(map(own, laws, *map(_parts, row)))

    def given(
        self, model: Any, t: Array, xc: Any, xd: Any, key: PRNGKeyArray
    ) -> PyTree:
        """What `observe` returns."""
        if self.fn is not None:
            if "previous" in self.extras and self.previous is None:
                raise TypeError(
                    "`observe` asks for `previous`, which only a series that begins at "
                    "a finite `t0` has. Give the data as px.TimeSeries(...)."
                )
            extras = {"key": key, "model": model, "previous": self.previous}
            value = self.fn(t, xc, xd, **{name: extras[name] for name in self.extras})
        elif defines(model, "observables"):
            value = model.observables(t, xc, xd)
        else:
            value = xd if xc is None else xc
        if not isinstance(value, Mapping):
            if self.names is not None:
                raise ValueError(
                    f"`observe` names {list(self.names)}, but the model has no "
                    "`observables`. Give a function observe(t, xc, xd)."
                )
            return _array(value)
        if self.names is not None and not set(self.names) <= value.keys():
            raise ValueError(
                f"`observe` names {list(self.names)}, but the model's observables are "
                f"{list(value)}."
            )
        return {name: _array(value[name]) for name in self.names or value}

    def along(
        self, model: PDMP, ts: Array, xc: PyTree, xd: PyTree, key: PRNGKeyArray
    ) -> PyTree:
        """The observations of one path."""
        keys = jax.random.split(key, len(ts))
        return jax.vmap(lambda *state: self(model, *state))(ts, xc, xd, keys)

    def only(self, names: Any) -> "Observer":
        return dataclasses.replace(self, names=tuple(names))


def make_observer(observe: Observe) -> Observer:
    if observe is None:
        return Observer(None, (), None)
    if callable(observe):
        try:
            taken = list(inspect.signature(observe).parameters)[3:]
        except (TypeError, ValueError):
            taken = []
        return Observer(observe, tuple(x for x in taken if x in _EXTRAS), None)
    names = [observe] if isinstance(observe, str) else observe
    if not isinstance(names, Sequence) or not all(isinstance(x, str) for x in names):
        raise TypeError(
            "`observe` must be a function of (t, xc, xd), or names of the model's "
            f"observables; got {observe!r}."
        )
    return Observer(None, (), tuple(names))


def describe(
    observer: Observer, model: PDMP, state: tuple, *, in_series: bool = False
) -> tuple[Observer, Any, bool]:
    """The observer to compile, the shapes that it gives, and whether it has a law."""
    given = dataclasses.replace(observer, fn=None), model, state, in_series
    observed, densities = eqx.filter_eval_shape(_use, observer.fn, *given)
    if has_users_code((observer.fn, model)):
        fn = reused("`observe`", observer.fn, _use, *given)
        observer = dataclasses.replace(observer, fn=fn)
    return observer, observed, bool(densities)


def _use(
    fn: Callable | None, observer: Observer, model: PDMP, state: tuple, in_series: bool
) -> tuple[PyTree, list]:
    """A draw of what `fn` gives, and the density of each law at that draw."""
    own, key = dataclasses.replace(observer, fn=fn), any_key()
    if in_series:  # Copied, so that the trace tells `previous` from the present state.
        own = own.after(jax.tree.map(jnp.copy, state))
    t, xc, xd = state
    parts, drawn = _parts(own.given(model, t, xc, xd, key)), own(model, t, xc, xd, key)
    pairs = zip(parts, _parts(drawn), strict=True)
    return drawn, [x.log_prob(value) for x, value in pairs if is_law(x)]


def is_law(value: object) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "sample")


def _parts(value: PyTree) -> list:
    return [value[k] for k in sorted(value)] if isinstance(value, dict) else [value]


def _draw(law: Any, key: PRNGKeyArray, index: int) -> Array:
    key = jax.random.fold_in(key, index)
    # distrax and TensorFlow Probability call it a seed.
    by_seed = "seed" in inspect.signature(law.sample).parameters
    return jnp.asarray(law.sample(seed=key) if by_seed else law.sample(key))


def _log_prob(law: Any, values: Array, present: Array) -> Array:
    if not is_law(law):
        if jnp.issubdtype(law.dtype, jnp.floating):
            raise TypeError(
                "A likelihood needs a law for each continuous value that `observe` "
                "gives. Return one, as in px.noise.Normal(xc, 0.1)."
            )
        terms = jnp.where(law != values, -jnp.inf, 0.0)
        if values.dtype == np.float32:  # the data have been rounded
            terms = jnp.where(jnp.abs(values) >= 2**24, jnp.nan, terms)
        return jnp.where(present, terms, 0).sum()
    like = jax.eval_shape(lambda: _draw(law, jax.random.key(0), 0))
    terms = jnp.asarray(law.log_prob(values.astype(like.dtype)))
    if like.dtype.kind in "iu":  # the cast has saturated
        is_huge = jnp.any(present & (values >= float(jnp.iinfo(like.dtype).max + 1)))
        terms = jnp.where(is_huge, jnp.nan, terms)
    if terms.shape == values.shape and hasattr(law, "loc") and hasattr(law, "scale"):
        # Other libraries' laws give NaN where they have no width.
        is_missed = (law.scale == 0) & (jnp.abs(values - law.loc) > 0)
        terms = jnp.where(is_missed, -jnp.inf, terms)
    # A joint law has one term for several numbers, and no way to leave some out.
    present = present.reshape(*terms.shape, -1)
    return jnp.where(
        present.all(-1), terms, jnp.where(present.any(-1), jnp.nan, 0)
    ).sum()


def _gap(law: Any, values: Array, present: Array) -> Array | float:
    if not is_law(law):
        return jnp.where(present, jnp.abs(law - values), 0).sum()
    if type(law).__name__.startswith("Binomial") and hasattr(law, "total_count"):
        return jnp.where(present, jnp.maximum(values - law.total_count, 0), 0).sum()
    return 0.0


LAW_GAVE_NAN = (
    "The law from `observe` gave NaN. Keep its arguments in range, as with "
    "jnp.maximum(xc, 0), and give a joint law all of its values or none. A count "
    "needs float64 from 2**31 on, or from 2**24 if it is seen without noise. "
    + OUT_OF_RANGE
)


def _array(value: PyTree) -> PyTree:
    if is_law(value) and not isinstance(value, type):
        return value
    parts = list(value) if isinstance(value, tuple | list) else [value]
    if not (eqx.is_array(value) or is_array_literal(parts)) or isinstance(value, str):
        raise TypeError(
            "`observe` must return a number, an array, a law or a dict of them, got "
            f"{eqx.tree_pformat(value)}."
        )
    return jnp.asarray(value)
