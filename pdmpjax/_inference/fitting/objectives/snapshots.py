"""Snapshots that are fitted by their likelihood.

A batch gives the log-probability of each row of data and its gradient, or, for an optax
optimiser, only their mean.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from pdmpjax._api.expectation import scored_paths, status_if_differentiated
from pdmpjax._api.few_events import warn_if
from pdmpjax._api.guards import require
from pdmpjax._compilers.native.call import natively, side_by_side
from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.private import any_in_batch, known_value
from pdmpjax._engine.core.parts import any_of
from pdmpjax._engine.run.describe import any_key
from pdmpjax._engine.run.population import Population, drawn, effects_of, with_effects
from pdmpjax._inference.filter.verdict import checked
from pdmpjax._inference.fitting.parameters import Free, Parameters
from pdmpjax._inference.losses.scores import Scalar
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import PathEnds, Solution

from .batch import Batch
from .experiment import Experiment, Likelihood, Request
from .paths import ENDED_EARLY, Health, Simulated, health_of, key_of, scored_run
from .rows import (
    Block,
    DistinctRows,
    RowEstimates,
    distinct_rows,
    mean_loss,
    pooled,
    relative,
    row_log_probs,
    within_reach,
)
from .whole import Objective, WholeBatch

_LEAST_LOG = -50.0
_FEW_PATHS = (
    "Some samples lie beyond nearly all paths, so the log-likelihood is likely to be "
    "far too low. Look for a mistake in the data, use a law with longer tails, or "
    "raise `n_paths`."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Snapshots(Likelihood):
    target: DistinctRows

    @classmethod
    def of(cls, other: Experiment) -> "Snapshots":
        shared = {
            x.name: getattr(other, x.name) for x in dataclasses.fields(Experiment)
        }
        return cls(**shared, target=distinct_rows(other.condition.data))

    @property
    def counts(self) -> np.ndarray:
        return self.target.counts

    def batches(
        self, parameters: Parameters, request: Request, numbers: range
    ) -> list[Batch]:
        rows, place = self.target, (request.key, request.step)
        blocks = None if request.by_row else rows.stacked
        own = _MeanLoss(parameters, self.design, (rows.typical, blocks), request.size)
        if not request.by_row:
            return [WholeBatch(*place, i, own) for i in numbers]
        powers = np.ones(len(rows.counts)) if request.powers is None else request.powers
        return [_ByRow(*place, i, own, rows, powers) for i in numbers]

    def rows(self, parts: list[RowEstimates]) -> RowEstimates:
        return pooled(parts)

    def guiding(self, rows: RowEstimates) -> RowEstimates:
        return within_reach(self.target, rows)

    @property
    def which(self) -> np.ndarray:
        return self.target.which

    def total(
        self, model: PDMP | Population, key: PRNGKeyArray, n_paths: int, throw: bool
    ) -> Scalar:
        design, rows = self.design, self.target
        for_paths, for_noise = jax.random.split(key)
        model = drawn(model, for_paths, n_paths)
        scored = scored_paths(design.job(model, for_paths, n_paths))

        def breakable(path: Solution) -> Any:
            each = jax.vmap(design.observer.breakable, (None, 0, None, 0))
            states = design.times, path.xc, path.xd
            return each(for_path(model, 0), states, any_key(), rows.typical)

        status, paths = status_if_differentiated(breakable, scored), scored.paths
        has_ended = (status == 0) & (paths.n_saved < len(design.ts))
        assert scored.score is not None
        arguments = model, paths, scored.score, rows.stacked, for_noise, -np.inf
        loss, rests_on_few = mean_loss(design.observer, *arguments)
        value = -self.size * loss
        if throw or known_value(rests_on_few) is not None:
            warn_if(rests_on_few, _FEW_PATHS)
        value *= jnp.where(status.any() | has_ended.any(), jnp.nan, 1)
        if not throw:
            return value
        value = require(value, ~has_ended, ENDED_EARLY.format(""))
        return checked(value, value, PathEnds(status, paths.t_final), model)


class _MeanLoss(Objective):
    """`target` holds a typical row for each time, and the stacked blocks of rows."""

    def loss(
        self, run: Simulated, key: PRNGKeyArray, is_exact: bool
    ) -> tuple[Scalar, Health]:
        arguments = run.model, run.scored.paths, run.score, self.target[1], key
        value, _ = mean_loss(self.design.observer, *arguments)
        return value, run.health._replace(finite=True, has_law=value == value)

    def breakable(self, model: PDMP, path: Solution, key: PRNGKeyArray) -> Any:
        each = jax.vmap(self.design.observer.breakable, (None, 0, None, 0))
        return each(model, (self.design.times, path.xc, path.xd), key, self.target[0])


class _States(NamedTuple):
    """`(xc, xd)` by time and path. Derivatives have a leading axis of parameters."""

    values: Any
    tangents: Any = None  # of the float leaves
    scores: Any = None
    moves: Any = False  # whether any of the tangents is not zero


@dataclasses.dataclass(frozen=True)
class _ByRow(Batch):
    objective: Objective
    rows: DistinctRows
    powers: np.ndarray

    def run(
        self, free: Free, live: Free | None = None, check: bool = False
    ) -> tuple[RowEstimates, Health]:
        arguments = self.objective, free, self.key, self.place
        if live is None:
            states, health = compiled(_plain, outermost=True)(*arguments)
        else:
            simulate = compiled(_with_tangents, outermost=True)
            states, health = simulate(*arguments, live, np.array(check))
        if not states.moves:  # as when all the parameters are of the rates
            states = states._replace(tangents=None)
        run = compiled(_block, outermost=True)
        pairs = zip(self.rows.blocks, self.rows.split(self.powers), strict=True)
        parts = jax.device_get([run(*arguments, states, *pair) for pair in pairs])
        estimates = RowEstimates(*map(np.concatenate, zip(*parts, strict=True)))
        has_law = np.all(estimates.logs < np.inf)
        return estimates, jax.device_get(health)._replace(has_law=has_law)

    def loss(self, rows: RowEstimates) -> float:
        # A row that no path can give counts as a very unlikely one.
        logs, counts = np.maximum(rows.raised, _LEAST_LOG), self.rows.counts
        return float(-counts @ np.where(counts > 0, logs, 0))

    def slopes(self, up: RowEstimates, down: RowEstimates, step: float) -> np.ndarray:
        """The difference of the two probabilities over their mean, which is finite
        even where the paths of one side cannot give the row."""
        a, b = (np.maximum(x.raised, -1e30) for x in (up, down))
        return np.tanh((a - b) / 2) / step


def _by_time(paths: Any) -> Any:
    return jax.tree.map(lambda x: x.swapaxes(0, 1), (paths.xc, paths.xd))


def _plain(
    objective: Objective, free: Free, key: PRNGKeyArray, place: Array
) -> tuple[_States, Health]:
    scored = scored_run(
        objective.parameters,
        free,
        objective.design,
        key_of(key, place),
        objective.n_paths,
        None,
        may_restart=True,
    )
    return _States(_by_time(scored.paths)), health_of(scored.paths)


def _with_tangents(
    objective: Objective,
    free: Free,
    key: PRNGKeyArray,
    place: Array,
    mask: Free,
    check: Array,
) -> tuple[_States, Health]:
    (flat, unflatten), key = ravel_pytree(free), key_of(key, place)

    def seen(flat: Array) -> tuple[tuple, Any]:
        scored = scored_run(
            objective.parameters,
            unflatten(flat),
            objective.design,
            key,
            objective.n_paths,
            mask,
            may_restart=True,
            all_at_once=True,
        )
        assert scored.score is not None
        leaves = jax.tree.leaves(_by_time(scored.paths))
        return ([x for x in leaves if _is_float(x)], scored.score.T), scored

    (tangents, scores), scored = jax.jacfwd(seen, has_aux=True)(flat)
    tangents, scores = jax.tree.map(
        lambda x: jnp.moveaxis(x, -1, 0), (tangents, scores)
    )
    health = health_of(scored.paths)
    status = lax.cond(
        check,
        lambda: objective.mark_steps(free, mask, scored, key),
        lambda: health.status,
    )
    moves = any_of(x.any() for x in tangents)
    states = _States(_by_time(scored.paths), tangents, scores, moves)
    return states, health._replace(status=status)


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _block(*arguments: PyTree) -> RowEstimates:
    rows = functools.partial(_rows_of_block, *arguments)
    # On a GPU these sums over all paths are XLA's, which gives them many threads.
    return natively(rows) if on_cpu() else rows()


def _rows_of_block(
    objective: Objective,
    free: Free,
    key: PRNGKeyArray,
    place: Array,
    states: _States,
    block: Block,
    powers: Array,
) -> RowEstimates:
    design, (flat, unflatten) = objective.design, ravel_pytree(free)
    leaves, structure = jax.tree.flatten(
        jax.tree.map(lambda x: x[block.time], states.values)
    )
    for_paths = key_of(key, place)
    key = jax.random.fold_in(for_paths, 1)
    effects = effects_of(
        drawn(design.at(objective.parameters, free), for_paths, objective.n_paths)
    )

    def one_row(row: tuple, power: Array) -> RowEstimates:
        def logs_at(flat: Array, floats: list) -> Array:
            moved = iter(floats)
            state = structure.unflatten(
                [next(moved) if _is_float(x) else x for x in leaves]
            )
            model = design.at(objective.parameters, unflatten(flat))
            model = with_effects(model, draws=effects.draws) if effects else model
            setting = design.observer, model, design.times, block.time
            return row_log_probs(*setting, state, key, row)

        floats = [x for x in leaves if _is_float(x)]
        if tangents is None:
            logs, push = jax.linearize(lambda x, _: logs_at(x, floats), flat, None)
        else:
            logs, push = jax.linearize(logs_at, flat, floats)
        power = power.astype(logs.dtype)
        raised, total, shares = _log_mean(power * logs)
        is_raised = any_in_batch(power != 1)
        plain = lax.cond(is_raised, lambda: _log_mean(logs)[0], lambda: raised)
        if scores is None:
            return RowEstimates(plain, raised, total, jnp.zeros(len(flat)))
        moves = jax.vmap(push)(jnp.eye(len(flat), dtype=flat.dtype), tangents)
        moves = jnp.where(shares > 0, shares * (power * moves + scores), 0)
        return RowEstimates(plain, raised, total, moves.sum(1) / total)

    tangents = scores = None
    if states.scores is not None:
        tangents, scores = jax.tree.map(
            lambda x: x[:, block.time], (states.tangents, states.scores)
        )
        # The other paths' mean is the baseline of the score.
        scores = (scores - scores.mean(1, keepdims=True)) / (1 - 1 / objective.n_paths)
    return side_by_side(one_row)((block.values, block.present), powers)


def _log_mean(logs: Array) -> tuple[Array, Array, Array]:
    """log(mean(exp(logs))), then the sum and its terms in units of the largest term."""
    top, shares = relative(logs)
    total = jnp.maximum(shares.sum(), 1)
    return top + jnp.log(total / len(logs)), total, shares
