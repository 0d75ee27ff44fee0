"""The sandwich estimate of the covariance of fitted parameters.

Each built-in loss is close to |E f(X) - mean f(Y)|^2 for some features f. With J the
derivative of E f(X), the fit solves sum_j J'(f(Y_j) - E f(X)) = 0. The bread is the sum
of J'J over the samples, and the meat is the covariance of that equation. Every product
takes J from two independent halves of the paths, so that their noise is not squared.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._inference.data.samples import as_matrix, pad
from pdmpjax._inference.fitting.design import Design
from pdmpjax._inference.fitting.objectives.batch import mask_of
from pdmpjax._inference.fitting.objectives.distance import Distance
from pdmpjax._inference.fitting.objectives.paths import (
    Health,
    diagnose,
    simulate_scored,
)
from pdmpjax._inference.fitting.objectives.steps import find_steps
from pdmpjax._inference.fitting.parameters import Free, Parameters, flat_of, names_of
from pdmpjax._inference.fitting.setup import Setup
from pdmpjax._inference.losses.histogram import Histogram, bin_centres
from pdmpjax._inference.losses.scores import weights
from pdmpjax._inference.losses.targets import Loss, patterns
from pdmpjax._model.status import SimulationError

from .uncertainty import Uncertainty, check_converged, uncertainty

# These bound the memory, which grows with their product. Smaller ones cost more calls.
_PATHS_PER_BATCH = 2048
_ROWS_PER_BLOCK = 512


class _Terms(NamedTuple):
    """Sums over the samples."""

    bread: Any
    meat: Any
    pull: Any
    bread_noise: Any


def sandwich(setup: Setup, free: Free, key: PRNGKeyArray, n_paths: int) -> Uncertainty:
    names = names_of(free)
    experiments = [each for each in setup.experiments if isinstance(each, Distance)]
    _check_supported(experiments)
    keys = jax.random.split(key, len(setup.experiments))
    steps = find_steps(setup, free, key)
    parts = [
        terms
        for each, key in zip(experiments, keys, strict=True)
        for terms in _terms(setup, free, each, key, n_paths, steps)
    ]
    bread, meat, pull, noise = (np.sum(x, axis=0) for x in zip(*parts, strict=True))
    bread, meat = (bread + bread.T) / 2, (meat + meat.T) / 2
    _check_determined(bread, noise, names)
    inverse = np.linalg.inv(bread)
    covariance = inverse @ meat @ inverse
    if not np.all(np.diag(covariance) > 0):
        raise ValueError("The estimate is too noisy to use. Raise `n_paths`.")
    errors = np.sqrt(np.diag(covariance))
    most = max(each.target.size.max() for each in experiments)
    check_converged(inverse @ pull / errors, math.sqrt(most / n_paths), free)
    return uncertainty(setup.parameters, free, covariance)


def _check_supported(experiments: list[Distance]) -> None:
    for each in experiments:
        if not isinstance(each.loss, Loss):
            raise ValueError(
                "`uncertainty` needs a built-in loss. With your own, fit resampled "
                "data several times instead."
            )
        data = each.condition.data
        if isinstance(data, Histogram) and not data._is_sampled:
            raise ValueError(
                "`uncertainty` needs a histogram of whole counts. A density or shares "
                "do not say how many samples there were."
            )


def _check_determined(
    bread: np.ndarray, noise: np.ndarray, names: tuple[str, ...]
) -> None:
    scale = np.sqrt(np.maximum(np.diag(bread + noise), 1e-300))
    values, vectors = np.linalg.eigh((bread - noise) / scale / scale[:, None])
    if values[0] < 1e-6:
        loose = [x for x, v in zip(names, vectors[:, 0], strict=True) if abs(v) > 0.2]
        raise ValueError(
            f"The data do not determine {' together with '.join(loose or names)}, as "
            "far as the paths show. Hold a parameter fixed with `train`, add times or "
            "conditions, or raise `n_paths`."
        )


def _terms(
    setup: Setup,
    free: Free,
    experiment: Distance,
    key: PRNGKeyArray,
    n_paths: int,
    steps: dict[str, float],
) -> Iterator[_Terms]:
    n_batches = 2 * math.ceil(n_paths / 2 / _PATHS_PER_BATCH)
    for_features, *keys = jax.random.split(key, n_batches + 1)
    size = math.ceil(n_paths / n_batches)
    batches = [_batch(setup, free, experiment.design, key, size, steps) for key in keys]
    samples, counts = _samples(experiment)
    target, n_free = jax.device_get(experiment.target), len(batches[0].dx)
    # By row, the equation's terms under each half's J.
    influence = np.zeros((2, len(samples), n_free))
    for k in range(samples.shape[1]):
        own = jax.tree.map(lambda x, k=k: jnp.asarray(x[k]), target)
        for present, rows in patterns(samples[:, k]):
            view = experiment.loss, own, present, for_features
            mean, halves = _mean_and_slopes(view, batches, k)
            values = _features_of_data(view, samples[rows, k])
            moves = (values - mean) @ halves.swapaxes(1, 2)
            weight, gap = counts[rows, k], (halves[0] - halves[1]) / 2
            influence[:, rows] += moves
            meat = (moves[0].T * weight) @ moves[1]
            yield _Terms(
                weight.sum() * halves[0] @ halves[1].T,
                0 * meat if _follows_rows(experiment) else meat,
                weight @ moves.mean(0),
                weight.sum() * gap @ gap.T,
            )
    if _follows_rows(experiment):
        meat = influence[0].T @ influence[1]
        yield _Terms(0 * meat, meat, np.zeros(n_free), 0 * meat)


def _follows_rows(experiment: Distance) -> bool:
    return experiment.paired and not isinstance(experiment.condition.data, Histogram)


def _samples(experiment: Distance) -> tuple[np.ndarray, np.ndarray]:
    """The data as `(rows, times, components)`, and the samples that each row counts."""
    data = experiment.condition.data
    if isinstance(data, Histogram):
        centres = bin_centres(data)[:, None, None]
        return np.repeat(centres, len(data.counts), axis=1), data.counts.T
    samples = as_matrix(data)
    return samples, np.ones(samples.shape[:2])


class _Batch(NamedTuple):
    """Observations, and how they change with each scalar of the parameters."""

    x: np.ndarray
    dx: np.ndarray
    scores: np.ndarray
    # For a scalar that goes by differences, the observations a step up and down.
    nearby: dict[int, tuple[np.ndarray, np.ndarray]]
    steps: np.ndarray


def _batch(
    setup: Setup,
    free: Free,
    design: Design,
    key: PRNGKeyArray,
    size: int,
    by_name: dict[str, float],
) -> _Batch:
    def run(fn: Any, free: Free, *more: Any) -> list:
        arguments = setup.parameters, free, design, key, size, *more
        *arrays, health = jax.device_get(compiled(fn, outermost=True)(*arguments))
        if cause := diagnose(health, setup.parameters.template):
            raise SimulationError(cause)
        return arrays

    def observed(index: int, change: float) -> np.ndarray:
        return run(_observations, unflatten(flat.at[index].add(change)))[0]

    flat, unflatten = ravel_pytree(free)
    exact = mask_of(free, free.keys() - by_name.keys())
    steps = flat_of({k: np.full(x.shape, by_name.get(k, 0)) for k, x in free.items()})
    others = np.flatnonzero(steps).tolist()
    nearby = {i: (observed(i, steps[i]), observed(i, -steps[i])) for i in others}
    x, dx, scores = run(_tangents, free, exact)
    return _Batch(x, dx, scores, nearby, steps)


def _observations(
    parameters: Parameters, free: Free, design: Design, key: PRNGKeyArray, n_paths: int
) -> tuple[Array, Health]:
    values, score, health, *_ = simulate_scored(
        parameters, free, design, key, n_paths, None
    )
    return as_matrix(values, jnp).astype(score.dtype), health


def _tangents(
    parameters: Parameters,
    free: Free,
    design: Design,
    key: PRNGKeyArray,
    n_paths: int,
    exact: Free,
) -> tuple[Array, Array, Array, Health]:
    """The observations, and for each parameter their derivatives and the scores."""
    flat, unflatten = ravel_pytree(free)

    def observed(flat: Array) -> tuple[tuple[Array, Array], Health]:
        values, score, health, *_ = simulate_scored(
            parameters, unflatten(flat), design, key, n_paths, exact
        )
        return (as_matrix(values, jnp).astype(score.dtype), score), health

    (x, _), push, health = jax.linearize(observed, flat, has_aux=True)
    return x, *jax.lax.map(push, jnp.eye(len(flat), dtype=flat.dtype)), health


def _features(view: tuple, x: Array) -> Array:
    loss, target, present, key = view
    standard = (x - target.centre) / target.scale
    return loss._features(standard, present, target.summary, key)


def _features_of_data(view: tuple, rows: np.ndarray) -> np.ndarray:
    """The features of `rows`, in blocks of one size that share compiled code."""
    features = compiled(_features, outermost=False)
    starts = range(0, len(rows), _ROWS_PER_BLOCK)
    blocks = (pad(rows[i : i + _ROWS_PER_BLOCK], _ROWS_PER_BLOCK) for i in starts)
    values = [features(view, np.nan_to_num(block)) for block in blocks]
    return np.concatenate(values)[: len(rows)]


def _mean_and_slopes(
    view: tuple, batches: list[_Batch], k: int
) -> tuple[Any, np.ndarray]:
    """E f(X) at time `k`, and its derivative from each half of the paths."""
    run = compiled(_batch_slopes, outermost=True)
    parts = [run(view, b.x[:, k], b.dx[:, :, k], b.scores[:, :, k]) for b in batches]
    means, slopes = (np.array(x, float) for x in zip(*parts, strict=True))
    for own, batch in zip(slopes, batches, strict=True):
        for index, pair in batch.nearby.items():
            up, down = (_features_of_data(view, x[:, k]).mean(0, float) for x in pair)
            own[index] = (up - down) / (2 * batch.steps[index])
    return means.mean(0), np.stack([slopes[::2].mean(0), slopes[1::2].mean(0)])


def _batch_slopes(view: tuple, x: Array, dx: Array, scores: Array) -> tuple[Array, ...]:
    def mean(x: Array, score: Array) -> Array:
        return weights(score) @ _features(view, x)

    value, push = jax.linearize(mean, x, jnp.zeros_like(scores[0]))
    return value, jax.vmap(push)(dx, scores)
