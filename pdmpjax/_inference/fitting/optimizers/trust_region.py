"""The optimiser of a likelihood: a stochastic trust-region method.

It follows Chen, Menickelly and Scheinberg, "Stochastic optimization using a
trust-region method and random models". Each update does this:

1. It reads the log-likelihood and its gradient g at the point that was tried.
2. It compares the gain that it measures with the gain that was predicted. Their ratio
   says whether the point is accepted, and whether the region grows or shrinks.
3. It maximises the model g s - s B s / 2 within the region, for the next step s.
4. It doubles the paths if the noise of g promises about as much as g itself.

Steps 2 and 3 are in `region.py`. The fit ends when neither g nor its noise promises a
gain worth having. Along a ridge, where g is mostly noise, `crest.py` then finds the top
by the values.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._inference.fitting.inference.reading import (
    Evaluator,
    Jackknife,
    jackknife,
    variance,
)
from pdmpjax._inference.fitting.objectives.evaluate import Evaluation
from pdmpjax._inference.fitting.objectives.experiment import (
    PATHS_PER_BATCH,
    Request,
    mean_of_rows,
)
from pdmpjax._inference.fitting.objectives.series import BOOST, Series
from pdmpjax._inference.fitting.parameters import Free, flat_of, free_of
from pdmpjax._inference.fitting.setup import Iterate, Setup
from pdmpjax._model.status import SimulationError

from .crest import Axes, axes_of, climbed
from .optimizer import Optimizer, Update, checked_batches, require_finite
from .region import LONGEST, NEGLIGIBLE, Quadratic, Region, outer_product

# The most parameters for this optimiser. Every path carries a tangent for each, so with
# more parameters reverse mode is far cheaper.
MOST_SCORED = 24
# `powers` adapt so that a row rests on `_SUPPORT` paths plus `_SHARE` of all paths.
_SUPPORT, _SHARE = 4, 1 / 16_000
# The fit may leave a gain of `NEGLIGIBLE`, plus this for each parameter. Less costs
# many more paths, and more would show beside a standard error.
_TOLERANCE_EACH = 0.01
# For series, whose filters are costly, the tolerance grows with the work done. It has
# grown by 0.5 after this many moves of particles, and then stays.
_MUCH_WORK = 3e8
# With fewer batches than this, the jackknife's noise is too uncertain to stop by.
_ENOUGH = 8
# A rounded parameter has no point of rest. After this share of the steps it is held, so
# that the others can suit the count that it gives.
_FREE_SHARE = 1 / 3


class TrustState(NamedTuple):
    pool: np.ndarray  # how many steps' paths the next update takes
    n_pooled: np.ndarray  # the steps since the gradient was last clear of its noise
    shortfall: np.ndarray  # how far below the maximum the fit may be
    region: Region
    # Far out in a tail a row would rest on a single path, and its score would be wild.
    # Its probability is raised to a power below 1, which widens its law.
    powers: np.ndarray


class TrustRegion(Optimizer):
    def init(self, setup: Setup, free: Free) -> TrustState:
        pool, n_pooled, shortfall = map(np.array, (1, 0, np.inf))
        region, powers = Region.around(flat_of(free)), np.ones(len(setup.counts))
        return TrustState(pool, n_pooled, shortfall, region, powers)

    def request(self, setup: Setup, now: Iterate) -> Request:
        count = math.ceil(setup.n_paths / PATHS_PER_BATCH) if on_cpu() else 1
        count += count % 2
        step, n_steps = len(now.losses), _steps_in_pool(setup, now)
        return Request(
            setup.key,
            step,
            count * n_steps,
            math.ceil(setup.n_paths / count),
            by_row=True,
            powers=now.optimizer_state.powers,
            checked=checked_batches(step, n_steps, count),
        )

    def step(self, found: Evaluation, now: Iterate) -> Update:
        found = _holding_rounded(found, len(now.losses))
        setup, rows, old = found.setup, found.rows(), now.optimizer_state
        loss, slopes = mean_of_rows(setup.counts, rows, now.free)
        if loss == np.inf:
            raise SimulationError(
                "No path can give any of the data. Start nearer to them, or use a law "
                "with longer tails."
            )
        require_finite(slopes, "the gradient for `{}`")
        reading, n_steps = jackknife(found), _steps_in_pool(setup, now)
        units = _units(setup, now.free)
        region, model = old.region, _model_at(found, reading, units)
        if len(now.losses) == setup.first:
            # A fit that has ended may have climbed on, or its constants have changed.
            region = region._replace(accepted=model)
        region = region.judged(model, units)
        n_paths = found.request.n_batches * min(setup.n_paths, PATHS_PER_BATCH)
        ample = np.clip(rows.support / (_SUPPORT + _SHARE * n_paths), 0.25, 4)
        new = old._replace(region=region, powers=np.clip(old.powers * ample, 1e-12, 1))
        new = _pooled(new, n_steps, _tolerance(found, now), _largest_pool(setup))
        free = free_of(region.best(units, float(new.n_pooled / n_steps)), now.free)
        update = Update(setup, free, new, loss, flat_of(slopes), n_steps)
        return _checked_for_the_end(found, reading, now, update)


def _units(setup: Setup, free: Free) -> np.ndarray:
    """The units in which the trust region is a ball. A parameter with no logarithmic
    scale may move in proportion to its size, or one that starts at zero would never get
    far."""
    is_linear = flat_of(setup.parameters.is_linear()) > 0
    return np.where(is_linear, np.maximum(np.abs(flat_of(free)), 1), 1)


def _largest_pool(setup: Setup) -> int:
    return max((setup.last - setup.first) // 6, 1)


def _steps_in_pool(setup: Setup, now: Iterate) -> int:
    size = min(int(now.optimizer_state.pool), _largest_pool(setup))
    left = setup.last - len(now.losses)
    return left if left < 1.5 * size else size


def _model_at(found: Evaluation, reading: Jackknife, units: np.ndarray) -> Quadratic:
    counts, (whole, *halves) = found.setup.counts, found.halves()
    a, b = (counts @ half.scores for half in halves)
    # The logarithm of a mean is biased, and twice as much in each half.
    gradient = 2 * counts @ whole.scores - (a + b) / 2
    curvature = outer_product(counts, *(units * x.scores for x in (whole, *halves)))
    # This keeps a move that is all noise to about `LONGEST`.
    curvature += np.diag(units * np.abs(a - b) / 2 / LONGEST)
    curvature /= np.outer(units, units)
    value, spread = map(np.array, (reading.values[0], variance(reading.values)))
    return Quadratic(
        flat_of(found.free), value, spread, gradient, (a - b) / 2, curvature
    )


def _pooled(
    state: TrustState, n_steps: int, tolerance: float, largest: int
) -> TrustState:
    """Step 4 of the method. While the gradient is no more than its noise, the moves are
    those of Robbins and Monro: they shrink as 1 / `n_pooled`, which averages over all
    the updates since the gradient was clear of its noise."""
    gain, doubt = state.region.promises()
    is_clear = gain > 5 * doubt + tolerance
    pool = state.pool if is_clear else min(2 * state.pool, largest)
    pool = max(pool // 2, 1) if gain > 30 * (doubt + tolerance) else pool
    n_pooled = n_steps + state.n_pooled * (gain < 3 * doubt)
    return state._replace(pool=np.array(pool), n_pooled=np.array(n_pooled))


def _work(found: Evaluation, now: Iterate) -> float:
    """About how many moves of particles the fit has made, in units of `_MUCH_WORK`."""
    setup, n_steps = found.setup, _steps_in_pool(found.setup, now)
    series = (x for x in setup.experiments if isinstance(x, Series))
    moves = sum(x.n_moves(found.request.size) for x in series) * found.request.n_batches
    return moves * (len(now.losses) + n_steps - setup.first) / n_steps / _MUCH_WORK


def _tolerance(found: Evaluation, now: Iterate) -> float:
    setup = found.setup
    usual = NEGLIGIBLE + _TOLERANCE_EACH * setup.parameters.size
    if all(isinstance(x, Series) and x.is_certain for x in setup.experiments):
        return usual / 100  # without noise, the further digits cost an update or two
    return usual + min(_work(found, now), 1) / 2


class Outlook(NamedTuple):
    """What is left to gain, apart from any ridges."""

    gain: float  # that the gradient promises
    doubt: float  # that its noise alone would promise
    is_done: bool
    axes: Axes | None  # None with too few batches to tell a ridge


def _outlook(
    region: Region, reading: Jackknife, last_shortfall: np.ndarray, tolerance: float
) -> Outlook:
    if len(reading.values) <= _ENOUGH:
        gain, doubt = region.promises()
        was_near = bool(last_shortfall < 4 * tolerance)
        is_done = was_near and max(gain, 100 * doubt) < tolerance
        return Outlook(gain, doubt, is_done, None)
    at = region.accepted
    # Secants that noise has steepened must not make the end look near.
    axes = axes_of(min(region.secants.scale, 1) * at.curvature, reading)
    gain = np.square(at.gradient @ axes.columns)[~axes.is_ridge].sum() / 2
    doubt = axes.noises[~axes.is_ridge].sum() / 2
    is_done = doubt < tolerance and gain < tolerance + 2 * doubt
    return Outlook(gain, doubt, is_done, axes)


def _checked_for_the_end(
    found: Evaluation, reading: Jackknife, now: Iterate, update: Update
) -> Update:
    setup, tolerance = found.setup, _tolerance(found, now)
    gain, doubt, is_done, axes = _outlook(
        update.state.region, reading, now.optimizer_state.shortfall, tolerance
    )
    # The last move takes most of the gain, and leaves a loss by its own noise.
    averaged = doubt * update.n_steps / update.state.n_pooled
    shortfall = max(gain - doubt, 0) + 4 * averaged
    left = setup.last - len(now.losses)
    if not (is_done or update.n_steps >= left or _is_spent(found, now)):
        if doubt >= max(gain / 5, tolerance):
            update = _refined(found, update)
    else:
        update = update._replace(n_steps=left)
        if axes is not None and (axes := axes.at_the_end(is_done)).is_ridge.any():
            update, along_ridges = _on_top_of_ridges(found, now, update, axes)
            shortfall += along_ridges
        if not is_done and max(gain - doubt, averaged) > 1 + tolerance:
            remedy = "more steps" if gain > 2 * doubt else "more steps and `n_paths`"
            update = update._replace(
                doubt=f"The fit may still be {shortfall:.2g} below the maximum of the "
                f"log-likelihood. Go on with `resume`, and {remedy}."
            )
    return update._replace(state=update.state._replace(shortfall=np.array(shortfall)))


def _is_spent(found: Evaluation, now: Iterate) -> bool:
    """Whether filters with more particles have cost as much as all the steps would."""
    setup = found.setup
    boosts = [x.boost for x in setup.experiments if isinstance(x, Series)]
    taken = len(now.losses) + _steps_in_pool(setup, now) - setup.first
    is_all = taken * max(boosts, default=1) > setup.last - setup.first
    return is_all and _work(found, now) > 4


def _on_top_of_ridges(
    found: Evaluation, now: Iterate, update: Update, axes: Axes
) -> tuple[Update, float]:
    """The update, moved to the top of the ridges, and the shortfall along them."""
    setup, count = found.setup, found.request.n_batches
    at = update.state.region.accepted
    reader = Evaluator(setup, now.free, jax.random.fold_in(setup.key, setup.last))
    most = (setup.last - setup.first) * count // _steps_in_pool(setup, now)
    top, shortfall = climbed(
        reader, flat_of(update.free), axes, float(at.variance), count, most
    )
    return update._replace(free=free_of(top, now.free)), shortfall


def _refined(found: Evaluation, update: Update) -> Update:
    """`update`, with more particles for filters that are too noisy to pool."""
    experiments = [each.refined(own) for each, own in found.parts()]
    if all(a is b for a, b in zip(experiments, found.setup.experiments, strict=True)):
        return update
    return update._replace(
        setup=dataclasses.replace(found.setup, experiments=experiments),
        state=update.state._replace(pool=np.maximum(update.state.pool // BOOST, 1)),
    )


def _holding_rounded(found: Evaluation, step: int) -> Evaluation:
    setup = found.setup
    if not setup.rounded or step - setup.first <= _FREE_SHARE * (
        setup.last - setup.first
    ):
        return found
    moves = flat_of(
        {k: np.full(x.shape, k not in setup.rounded) for k, x in found.free.items()}
    )
    results = [
        [rows._replace(scores=rows.scores * moves) for rows in own]
        for own in found.results
    ]
    return found._replace(results=results)
