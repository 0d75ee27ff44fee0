"""A derivative by central differences, with a step that checks itself.

No fixed step suits every parameter. Five per cent of a threshold at 100 passes over all
that happens near it, and five per cent of 1e-15 changes nothing. So the function is
read at two distances on each side. If the two slopes agree, the function is straight
enough. If they disagree by more than their noise, the step shrinks. If nothing changes
at all, the step grows.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from pdmpjax._compilers.xla.branches import repeat
from pdmpjax._engine.core.parts import Count, Flag, Scalar

# Each trial costs whole runs on both sides. This many trials let the step change by a
# factor of 1e8.
_MOST_TRIALS = 14
# A disagreement counts only beyond this many standard errors. Noise alone exceeds that
# once in 2,000 times.
_NOISE = 3.5
# The factor by which the step shrinks, and the least by which it grows, until one step
# has been too short and another too long.
_FACTOR = 4


class Reading(NamedTuple):
    """The function at one point."""

    values: PyTree  # of floats, whose slopes are wanted
    # What decides the step, from groups of paths whose spread shows the noise.
    watched: Float[Array, "groups entries"]
    is_ok: Flag
    failure: PyTree = None  # for the caller, why `is_ok` is false


class Slope(NamedTuple):
    slope: PyTree
    # The error of `slope`, taken to be of first order in the step, as at a kink. If it
    # has been seen to be of second order, this is Richardson's smaller estimate.
    bias: PyTree
    step: Scalar
    misfit: Scalar  # 1 at the edge of agreement, and inf if no side could be read
    is_faint: Flag  # the step changed nothing
    failure: PyTree


class Search(NamedTuple):
    first: Scalar
    longest: Scalar
    tolerance: float  # relative, of the agreement
    # For a step, the change of each watched entry that is no more than rounding.
    floor: Callable[[Scalar], Any]
    wider: float = 2.0  # the second distance over the first
    # Read at a third distance too, which shows how fast the error falls.
    finds_order: bool = False


class _State(NamedTuple):
    n_trials: Count
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    best: Slope


def bounds_for(x: Scalar, share: float) -> tuple[Scalar, Scalar]:
    """The first step and the longest, for a parameter whose own size may be its scale.

    A small parameter may instead be an offset on the scale of 1. Zero has no scale at
    all.
    """
    size = jnp.abs(x)
    longest = jnp.maximum(max(0.4, share) * size, share)
    return jnp.where(x == 0, share, share * size), jnp.where(x == 0, 1e6, longest)


def find_slope(
    read: Callable[[Scalar], Reading], centre: Reading, search: Search, is_traced: bool
) -> Slope:
    """The slope at the best step that the search finds. `read` takes an offset from the
    centre. If the readings on one side fail, the other side is used."""
    nearer = [-1 / search.wider, 1 / search.wider] if search.finds_order else []
    offsets = np.array(
        [-search.wider, -1, 1, search.wider, *nearer], search.first.dtype
    )
    # Outside `jit`, NumPy compiles nothing.
    xp: Any = jnp if is_traced else np
    centre = centre if is_traced else jax.device_get(centre)

    def trial(step: Scalar) -> Slope:
        if is_traced:
            return _compare(lax.map(read, step * offsets), centre, step, search, xp)
        each = jax.device_get([read(step * x) for x in offsets])
        with np.errstate(all="ignore"):
            readings = jax.tree.map(lambda *xs: np.stack(xs), *each)
            return _compare(readings, centre, step, search, xp)

    def again(state: _State) -> _State:
        step, new = state.step, trial(state.step)
        is_short = new.is_faint & (new.misfit < np.inf)
        too_short = xp.where(is_short, step, state.too_short)
        too_long = xp.where(is_short, state.too_long, step)
        grown = xp.maximum(_FACTOR * step, xp.sqrt(step) * xp.sqrt(search.longest))
        between = xp.sqrt(too_short) * xp.sqrt(xp.minimum(too_long, search.longest))
        onward = xp.where(too_short > 0, between, step / _FACTOR)
        onward = xp.where(too_long < np.inf, onward, xp.minimum(grown, search.longest))
        # A far step that disagrees says less than a near one that showed nothing.
        is_wild = (state.too_short > 0) & (new.misfit * search.tolerance > 0.5)
        is_better = ~is_wild & (_rank(new, xp) <= _rank(state.best, xp))
        is_better |= state.n_trials == 0
        best = jax.tree.map(lambda a, b: xp.where(is_better, a, b), new, state.best)
        onward = onward.astype(step.dtype)
        return _State(state.n_trials + 1, onward, too_short, too_long, best)

    def goes_on(state: _State) -> Flag:
        is_found = (state.best.misfit <= 1) & ~state.best.is_faint
        has_room = (
            xp.minimum(state.too_long, 2.5 * search.longest) > 3 * state.too_short
        )
        is_open = ~is_found & has_room & (state.n_trials < _MOST_TRIALS)
        return (state.n_trials == 0) | (is_open & centre.is_ok)

    step, none = xp.asarray(search.first), jax.tree.map(xp.zeros_like, centre)
    no = xp.asarray(False)
    blank = Slope(none.values, none.values, step, 0 * step, no, none.failure)
    state = _State(xp.asarray(0), step, 0 * step, step + np.inf, blank)
    return repeat(goes_on, again, state, is_traced).best


def _rank(found: Slope, xp: ModuleType) -> Scalar:
    """Lower is better. A step that changed nothing ranks after every step that changed
    something, and before a failure."""
    return xp.where(found.is_faint & (found.misfit < np.inf), 1e30, found.misfit)


def _compare(
    readings: Reading, centre: Reading, step: Scalar, search: Search, xp: ModuleType
) -> Slope:
    """The slope and misfit of one trial. The readings lie at -wider, -1, 1 and wider
    times `step`, and with `finds_order` also at -1 / wider and 1 / wider."""
    ok, wider = readings.is_ok, search.wider
    down, up, both = ok[0] & ok[1], ok[2] & ok[3], ok[1] & ok[2]

    def changes(x: Array, middle: Array) -> tuple[Array, Array]:
        """The change of x per step by the narrow difference, and the excess of the wide
        difference over it, divided by wider - 1."""
        far_down, near_down, near_up, far_up = x[:4] - middle
        near = xp.where(up, near_up, -near_down)
        more = xp.where(up, far_up, -far_down) / wider - near
        # A one-sided difference has an error of first order, which is extrapolated
        # away.
        slope = xp.where(both, (near_up - near_down) / 2, near - more / (wider - 1))
        central = (far_up - far_down) / (2 * wider) - slope
        more = xp.where(up & down, central, xp.where(up | down, more, np.nan))
        return slope, more / (wider - 1)

    def beyond_noise(x: Array) -> Array:
        error = x.std(0) / max(len(x) - 1, 1) ** 0.5
        return xp.maximum(xp.abs(x.mean(0)) - _NOISE * error, 0)

    slope, more = changes(readings.watched, centre.watched)
    moved, floor = readings.watched - centre.watched, search.floor(step)
    # Both sides may lie beyond a narrow peak. The bend, which is the second difference,
    # then fails to grow with the distance, and `lacking` says by how much.
    bend, far_bend = (
        xp.where(up & down, moved[a] + moved[b], 0) / 2 for a, b in ((1, 2), (0, 3))
    )
    lacking = xp.maximum(
        xp.sign(bend.mean(0)) * (0.9 * wider * bend - far_bend).mean(0), 0
    )
    lacking = xp.minimum(lacking, beyond_noise(0.9 * wider * bend - far_bend))
    size = xp.abs(slope.mean(0)) + xp.abs(bend.mean(0))
    excess = xp.maximum(beyond_noise(more), lacking)
    misfits = xp.where(excess > floor, excess / (search.tolerance * size + floor), 0)
    misfit = xp.where(up | down, xp.minimum(misfits.max(initial=0), 1e20), np.inf)
    near = xp.where(ok[1:3, None, None], xp.abs(moved[1:3]), 0)
    is_faint = ~(near > floor).any()
    share = 1.0
    if search.finds_order:
        inner = (slope - wider * (moved[5] - moved[4]) / 2).mean(0) * wider**2
        outer = more.mean(0) / (wider + 1) * (wider**2 - 1)
        is_smooth = xp.abs(inner - outer) <= 0.1 * xp.abs(outer) + floor
        share = xp.where(ok.all() & is_smooth.all(), 1 / (wider + 1), 1)

    def per_unit(k: int, factor: ArrayLike) -> PyTree:
        return jax.tree.map(
            lambda x, middle: (factor * changes(x, middle)[k] / step).astype(
                middle.dtype
            ),
            readings.values,
            centre.values,
        )

    slopes, biases = per_unit(0, 1), per_unit(1, share)
    failure = jax.tree.map(lambda x: x[xp.argmin(ok)], readings.failure)
    return Slope(slopes, biases, step, misfit.astype(step.dtype), is_faint, failure)
