"""What many fresh paths say of a fitted model: its log-likelihood, its information,
and each individual's own parameters."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pdmpjax._api.estimate import Estimate
from pdmpjax._inference.fitting.objectives.evaluate import evaluate
from pdmpjax._inference.fitting.objectives.experiment import PATHS_PER_BATCH, Request
from pdmpjax._inference.fitting.objectives.rows import pooled
from pdmpjax._inference.fitting.parameters import Free, Parameters, free_of
from pdmpjax._inference.fitting.setup import Setup
from pdmpjax._model.leaves import ByName

# The spread between this many groups of paths gives a standard error to about 20%.
_GROUPS = 16


def in_groups(key: PRNGKeyArray, n_paths: int) -> Request:
    """A request for at least `n_paths` paths, in a multiple of `_GROUPS` batches."""
    count = _GROUPS * math.ceil(n_paths / _GROUPS / PATHS_PER_BATCH)
    size = max(math.ceil(n_paths / count), 2)
    size = PATHS_PER_BATCH if count > _GROUPS else size  # as the fit has compiled
    return Request(key, 0, count, size, by_row=True)


def log_likelihood(
    setup: Setup, free: Free, key: PRNGKeyArray, n_paths: int
) -> Estimate:
    """The log-likelihood, with the jackknife's standard error and bias."""
    request = in_groups(key, n_paths)._replace(with_gradient=False)
    results, counts = evaluate(setup, free, request).results, setup.counts
    groups = [[pooled(own[i::_GROUPS]) for i in range(_GROUPS)] for own in results]

    def logs(without: int | None) -> np.ndarray:
        parts = [
            each.rows([x for i, x in enumerate(own) if i != without]).logs
            for each, own in zip(setup.likelihoods, groups, strict=True)
        ]
        return np.where(counts > 0, np.hstack(parts), 0)

    whole = logs(None)
    if missed := int(counts[whole == -np.inf].sum()):
        warnings.warn(
            f"No path gave {missed:,} of the samples, so the log-likelihood is -inf. "
            "Raise `n_paths`, or use a law with longer tails.",
            RuntimeWarning,
            stacklevel=4,
        )
    value, others = counts @ whole, np.array([counts @ logs(i) for i in range(_GROUPS)])
    stderr = bias = np.inf
    if np.isfinite(others).all():
        stderr = others.std() * math.sqrt(_GROUPS - 1)
        bias = (_GROUPS - 1) * (others.mean() - value)
    status = jnp.zeros(n_paths, jnp.int32)
    return Estimate(
        np.float64(value), np.float64(stderr), status, bias=np.float64(bias)
    )


def own_values(
    setup: Setup, free: Free, condition: int, key: PRNGKeyArray, n_paths: int
) -> ByName:
    """Each individual's varied parameters, at their posterior mean on the unbounded
    scale.

    If z is normal around a centre, the score of an individual's data by that centre is
    E[z - centre | data] / spread². So E[z | data] = centre + spread² * score.
    """
    old, each = setup.parameters, setup.likelihoods[condition]
    effects = old.effects(free)
    assert effects is not None
    # Every centre needs a score. Some were not trained, and others had another unit.
    parameters = Parameters(
        old.model(free), old.ranges | old.varied, old.varied, old.spreads
    )
    free = free | effects.centres
    setup = dataclasses.replace(
        setup, parameters=parameters, experiments=[each], steps={}
    )
    scores = evaluate(setup, free, in_groups(key, n_paths)).rows().scores
    by_name = jax.tree.map(lambda *x: np.stack(x), *(free_of(x, free) for x in scores))
    found = ByName()
    for name, span in old.varied.items():
        means = effects.centres[name] + effects.spreads[name] ** 2 * by_name[name]
        values = np.asarray(span.value(jnp.asarray(means)))
        found[name] = np.concatenate([values, np.full_like(values[:1], np.nan)])[
            each.which
        ]
    return found
