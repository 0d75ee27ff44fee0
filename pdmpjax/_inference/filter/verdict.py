"""From what a filter found to a log-likelihood, an error or a warning."""

import functools
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from pdmpjax._api.guards import raise_on_failure, require
from pdmpjax._api.steady.dynamics import jumped
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.private import any_in_batch, known_value
from pdmpjax._engine.core.parts import Count, any_of, constant
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.stops import rounding
from pdmpjax._inference.data.observe import LAW_GAVE_NAN, Observer
from pdmpjax._inference.data.panel import Panel
from pdmpjax._inference.data.records import whose
from pdmpjax._inference.data.time_series import TimeSeries
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import PathEnds
from pdmpjax._model.structure import draws_its_start

from .bootstrap import Filtered
from .problem import Filtering, filtering

T = TypeVar("T")

_KEEP_GOING = (
    "\nWith throw=False the log-likelihood is NaN instead. For a gradient that is "
    "refused, take differences of the log-likelihood over many keys."
)
# An effective sample size below this gets a warning, since a mean of so few weights is
# often off by a factor of several.
_FEW = 5


def terms_of(found: Filtered) -> Float[Array, "individuals times"]:
    """The terms of the log-likelihood: -inf where no particle could give the
    measurement, and NaN for an individual of which a particle failed."""
    terms = jnp.where(found.ess == 0, -jnp.inf, found.terms)
    return terms * jnp.where(found.status.any(1, keepdims=True), jnp.nan, 1)


def checked(result: T, value: Array, ends: PathEnds, model: PyTree) -> T:
    """`result`, or an error if a particle failed or the log-likelihood is no number."""
    result = raise_on_failure(result, ends, model, _KEEP_GOING)
    known = known_value(value)
    number = value if known is None else np.asarray(known)
    return require(result, number == number, LAW_GAVE_NAN)


def warn_of_few(
    problem: Filtering, ess: Array, labels: np.ndarray | None, may_call_back: bool
) -> None:
    """Warn if few particles explain a measurement: at once, or when `jit` runs."""
    warn = functools.partial(_warn, problem.n_particles, problem.resamples, labels)
    facts = ess, problem.panel.ts, problem.panel.n_times
    known = [known_value(x) for x in facts]
    if all(x is not None for x in known):
        warn(*known)
    elif may_call_back:
        is_low = any_in_batch((ess < least_ess(problem.n_particles)).any())
        facts = lax.stop_gradient(facts)
        lax.cond(is_low, lambda: jax.debug.callback(warn, *facts), lambda: None)


def least_ess(n_particles: int) -> float:
    return min(_FEW, n_particles / 16)


def _warn(
    n_particles: int, resamples: bool, labels: np.ndarray | None, *facts: Any
) -> None:
    ess, ts, n_times = map(np.asarray, facts)
    if text := too_few(ess, ts, n_times, n_particles, resamples, labels):
        warnings.warn(
            f"{text} The log-likelihood is then -inf, or likely to be too low. Look "
            "for a mistake in the data there, use a law with longer tails, or raise "
            "the number of particles. If a random start is never drawn again, they may "
            "have become copies of a few: make it a parameter in `vary`.",
            RuntimeWarning,
            stacklevel=6,
        )


def too_few(
    ess: np.ndarray,
    ts: np.ndarray,
    n_times: np.ndarray,
    n_particles: int,
    resamples: bool,
    labels: np.ndarray | None,
) -> str:
    """Words for the measurement that the fewest particles explain, if they are few."""
    is_low = ess < least_ess(n_particles)
    if not resamples:  # weights accumulate, and only the last enter the estimate
        is_low &= (ess == 0) | is_low[np.arange(len(ess)), n_times - 1, None]
    if not is_low.any():
        return ""
    worst = np.unravel_index(np.argmin(np.where(is_low, ess, np.inf)), ess.shape)
    whose = "" if labels is None else f" of individual {labels[worst[0]]}"
    who = (
        f"Only about {ess[worst]:.2g} particles explain"
        if ess[worst]
        else "No particle explains"
    )
    others = f" Few explain {is_low.sum() - 1:,} more." * bool(is_low.sum() > 1)
    return f"{who} the measurement{whose} at t = {ts[worst]:g}.{others}"


def with_sides_checked(
    value: T, problem: Problem, panel: Panel, observer: Observer, series: TimeSeries
) -> T:
    """`value`, or an error if the series has no `side`, and a measurement is at the
    time of a scheduled jump that changes what is observed."""
    system = for_path(problem.system, 0)
    if series._records.side is not None or not system.has("scheduled_jump"):
        return value
    if panel.channels is not None:  # recorded events measure no state
        return value
    problem = filtering(problem, panel, observer, 2)
    flags = compiled(_are_ambiguous, outermost=False)(
        constant(problem), constant(observer)
    )
    where = ""
    if (known := known_value(flags)) is not None and np.any(known):
        i, k = np.argwhere(known)[0]
        where = f" at t = {series._ts[i, k]:g}{whose(series.individuals, i)}"
    message = (
        f"A measurement{where} is at the time of a scheduled jump that changes it. "
        'Give px.TimeSeries side="before", as for a trough, or side="after".'
    )
    return require(value, ~flags, message)


def _are_ambiguous(
    problem: Filtering, observer: Observer
) -> Bool[Array, "individuals times"]:
    """Flags of the measurements that a scheduled jump at their time would change. Each
    jump is tried on the initial state, and on two states shifted from it."""
    panel, key = problem.panel, jax.random.key(0)

    def of_row(individual: Count, time: Count) -> Array:
        own, t = (
            for_path(problem.at(individual, time), individual),
            panel.ts[individual, time],
        )
        system, times = own.system, own.system.times("scheduled_times")
        first = own.start.draw(system.method, (jnp.uint32(0), jnp.uint32(0)))
        layouts = own.signature.xc, own.signature.xd

        def seen(previous: tuple, state: tuple) -> Array:
            given = observer.after((t, *previous)).given(
                system.model, t, state[0], state[1], key
            )
            return jnp.hstack(
                [jnp.ravel(jnp.asarray(x, t.dtype)) for x in jax.tree.leaves(given)]
            )

        def shows(index: Count, shift: Array) -> Array:
            def shifted(x: Array) -> Array:
                spread = jnp.sqrt(2 + jnp.arange(x.size).reshape(x.shape))
                return x + (shift * spread).astype(x.dtype)

            old = tuple(
                each.treedef.unflatten(map(shifted, each.cast(x)))
                for each, x in zip(layouts, first, strict=True)
            )
            new = jumped(own, "scheduled_jump", t, old, index, key)
            others = jnp.stack([seen(old, new), seen(new, old)])
            is_same = jnp.array_equal(others, jnp.stack([seen(old, old)] * 2), True)
            return (jnp.abs(times[index] - t) <= rounding(own, t)) & ~is_same

        latest = jnp.searchsorted(times, t + rounding(own, t), "right") - 1
        earliest = jnp.searchsorted(times, t - rounding(own, t))
        indices = jnp.clip(jnp.stack([earliest, latest]), 0, len(times) - 1)
        tries = indices.repeat(3).astype(jnp.int32), jnp.array([0, 1, 50] * 2, t.dtype)
        present = any_of(
            x.any() for x in jax.tree.leaves(panel.row(individual, time)[1])
        )
        is_draw = draws_its_start(system.model) & (t <= own.t0)
        return jax.vmap(shows)(*tries).any() & present & ~is_draw

    return jax.vmap(jax.vmap(of_row))(*jnp.indices(panel.ts.shape, jnp.int32))
