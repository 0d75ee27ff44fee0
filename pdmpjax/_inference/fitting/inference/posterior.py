"""The posterior, by importance sampling from around the fit.

Draws come from Student's t on the unbounded scale, and are weighed by prior times
likelihood over its density. An unbiased estimate of the likelihood may stand in for the
true one (Tran, Scharth, Pitt and Kohn 2013). Each stage fits the next one's proposal,
and at the end all draws are weighed as if they came from the mixture of the proposals.
If the weights have a heavy tail, the proposals have missed some of the posterior
(Vehtari, Simpson, Gelman, Yao and Gabry 2024).
"""

import dataclasses
import importlib
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from pdmpjax._engine.run.progress import progress_bar
from pdmpjax._inference.data.observe import is_law
from pdmpjax._inference.fitting.errors.uncertainty import Uncertainty
from pdmpjax._inference.fitting.parameters import Free, Parameters, flat_of
from pdmpjax._model.leaves import SPREAD, ByName
from pdmpjax._model.status import SimulationError
from pdmpjax._model.tables import optional
from pdmpjax._model.variables import scalars

from .importance import Student, effective_size, pareto_k, resampled
from .reading import Evaluator, batches_for, jackknife, variance

if TYPE_CHECKING:
    import xarray

# Each draw takes enough paths for a variance of about `_VARIANCE` in its
# log-likelihood. A variance above `_MOST_VARIANCE` gets a warning.
_VARIANCE, _MOST_VARIANCE = 0.5, 3.0
# The shares of the draws that the stages take.
_STAGES = (0.15, 0.15, 0.2, 0.5)
# An effective size below `_LEAST_ESS`, or a `pareto_k` above `_MOST_K`, gets a warning.
_LEAST_ESS, _MOST_K = 100, 0.7


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What `FitResult.posterior` found.

    Attributes:
        samples: Equally weighted draws of each trained parameter, by name, along the
            first axis. Some are copies of each other.
        ess: How many independent draws they are worth.
        pareto_k: The shape of the tail of their weights. Above
            min(1 - 1 / log10(draws), 0.7), they are unsafe.
    """

    samples: dict[str, np.ndarray]
    ess: float
    pareto_k: float

    def to_xarray(self) -> "xarray.Dataset":
        """An `xarray.Dataset` with the dimensions `chain` and `draw`, as in ArviZ.

        The copies of a draw stand side by side, as in a Markov chain that stays put.
        ArviZ then counts them as no more than they are worth.
        """
        rows = np.column_stack([x.reshape(len(x), -1) for x in self.samples.values()])
        _, first, which = np.unique(rows, True, True, axis=0)
        order = np.argsort(first[which.ravel()], kind="stable")
        data = {
            name: (
                ("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 1))),
                x[None, order],
            )
            for name, x in self.samples.items()
        }
        count = len(next(iter(self.samples.values())))
        coords = {"chain": [0], "draw": np.arange(count)}
        facts = {"ess": self.ess, "pareto_k": self.pareto_k}
        return optional("xarray").Dataset(data, coords, facts)

    def plot(self, *names: Any, **options: Any) -> Any:
        """Plot the draws with `px.plot.posterior`."""
        return importlib.import_module("pdmpjax.plot").posterior(
            self, *names, **options
        )

    def _scalars(self) -> ByName:
        return ByName({k: x.astype(float) for k, x in scalars(self.samples, 1).items()})

    def __repr__(self) -> str:
        named = self._scalars()
        width = max(map(len, named))
        lines = [
            f"Posterior: {self.ess:,.0f} effective draws, Pareto k {self.pareto_k:.2f}",
            f"{'':<{width}}  {'mean':>9}  {'s.d.':>9}  95% interval",
        ]
        for name, x in named.items():
            low, high = np.quantile(x, [0.025, 0.975])
            cells = f"{x.mean():>9.4g}  {x.std():>9.2g}  {low:.4g} to {high:.4g}"
            lines.append(f"{name:<{width}}  {cells}")
        return "\n".join(lines)


def checked_prior(prior: object, free: Free) -> dict[str, Any]:
    """The laws of `prior`, under the full names of their parameters."""
    if not isinstance(prior, Mapping | None):
        raise TypeError(f"`prior` must be a dict of laws by parameter, got {prior!r}.")
    names, laws = ByName({name: name for name in free}), {}
    for wanted, law in (prior or {}).items():
        if not is_law(law) or isinstance(law, type):
            raise TypeError(
                f"The prior of `{wanted}` must be a law such as "
                f"px.noise.LogNormal(0.0, 1.0), or one of NumPyro; got {law!r}."
            )
        try:
            laws[names[wanted]] = law
        except KeyError:
            raise ValueError(
                f"`prior` names {wanted!r}, which is not one of the trained parameters "
                f"{list(free)}."
            ) from None
    return laws


def _log_prior(parameters: Parameters, laws: dict[str, Any], free: Free) -> Array:
    """The prior's log-density on the unbounded scale."""
    ones = jax.tree.map(jnp.ones_like, free)
    values, slopes = jax.jvp(parameters.values, (free,), (ones,))
    total = jnp.zeros(())
    for name, value in values.items():
        # A prior that is flat in log(spread) would put infinite posterior mass at 0.
        if name in laws or name.startswith(SPREAD):
            total += jnp.log(slopes[name]).sum()
        if name in laws:
            law = laws[name]
            support = getattr(law, "support", None)  # NumPyro does not check its own
            is_inside = (
                jnp.all(jnp.asarray(support(value))) if callable(support) else True
            )
            total += jnp.where(is_inside, jnp.sum(law.log_prob(value)), -jnp.inf)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def posterior(
    reader: Evaluator,
    errors: Uncertainty,
    laws: dict[str, Any],
    n_draws: int,
    n_paths: int,
    progress: bool,
) -> Posterior:
    parameters, mode = reader.setup.parameters, flat_of(reader.like)
    unflatten = ravel_pytree(reader.like)[1]
    dtype = np.result_type(*(x.dtype for x in reader.like.values()))

    def each_draw(fn: Callable[[Free], Any]) -> Callable[[np.ndarray], Any]:
        mapped = jax.jit(jax.vmap(lambda x: fn(unflatten(x))))
        return lambda points: jax.device_get(mapped(points.astype(dtype)))

    log_prior = each_draw(lambda free: _log_prior(parameters, laws, free))
    random = np.random.default_rng(
        np.asarray(jax.random.bits(reader.key, (4,), np.uint32))
    )
    assert errors._free_covariance is not None
    near = Student(mode, errors._free_covariance)
    proposal = near.adapted(lambda x: near.log_normal(x) + log_prior(x), random)
    n_batches, doubts = _effort(reader, n_paths), _improper(errors, laws)
    points, logs, stages = np.zeros((0, len(mode))), np.zeros(0), []
    mixture, weights = [], logs
    with progress_bar(n_draws, "draw", progress) as bar:
        for end in np.round(np.cumsum(_STAGES) * n_draws).astype(int):
            new = proposal.draw(random, end - len(points))
            own = log_prior(new).astype(float)
            for i in np.flatnonzero(own > -np.inf):
                own[i] += _log_likelihood(reader, new[i], n_batches)
                bar.update()
            stages.append((proposal, len(new)))
            points, logs = np.vstack([points, new]), np.append(logs, own)
            mixture = [x.log_density(points) + np.log(count) for x, count in stages]
            weights = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)
            weights -= np.logaddexp.reduce(mixture)
            if not np.isfinite(weights).any():
                raise ValueError(
                    "No draw has both a prior and a likelihood above zero. Check that "
                    "the prior allows the fitted values."
                )
            proposal = proposal.refitted(points, weights)
    # The normal approximation estimates the posterior mass on which the model failed.
    guess = near.log_normal(points) + log_prior(points) - np.logaddexp.reduce(mixture)
    lost = np.exp(guess - np.logaddexp.reduce(guess))[np.isnan(logs)].sum()
    if lost > 1e-3:
        doubts.append(f"the model fails on about {lost:.1%} of it, which is left out")
    ess, k = effective_size(weights), pareto_k(weights)
    if ess < min(_LEAST_ESS, n_draws / 5):
        doubts.append(f"it rests on only {ess:.0f} effective draws")
    if k > min(1 - 1 / np.log10(n_draws), _MOST_K):
        doubts.append(f"its weights have a heavy tail, with a Pareto k of {k:.2f}")
    if doubts:
        warnings.warn(
            f"The posterior cannot be trusted: {'; '.join(doubts)}. Give narrower "
            "priors, raise `n_draws` and `n_paths`, or run a Markov chain on "
            "px.likelihood.",
            RuntimeWarning,
            stacklevel=4,
        )
    values = each_draw(parameters.values)(points[resampled(weights, random)])
    return Posterior(ByName(values), ess, k)


def _improper(errors: Uncertainty, laws: dict[str, Any]) -> list[str]:
    """A warning's text for an undetermined parameter without a prior, if it stays
    undetermined when the parameters that have priors are held fixed."""
    names, covariance = np.array(errors.names), errors._free_covariance
    bare = np.array(
        [x.split("[")[0] not in laws and not x.startswith(SPREAD) for x in names]
    )
    assert covariance is not None
    left = np.diag(np.linalg.inv(np.linalg.inv(covariance)[np.ix_(bare, bare)]))
    is_open = np.isin(names[bare], errors.undetermined) & (
        left > np.diag(covariance)[bare] / 4
    )
    return [
        f"the data leave `{x}` open, and it has no prior"
        for x in names[bare][is_open][:1]
    ]


def _effort(reader: Evaluator, n_paths: int) -> int:
    """The number of batches for each draw, from the noise of a trial at the fit."""
    count = 16
    trial = jackknife(reader.evaluate(flat_of(reader.like), count, False))
    with np.errstate(invalid="ignore"):
        of_one = np.nan_to_num(
            count * variance(trial.values), nan=np.inf, posinf=np.inf
        )
    n_batches = batches_for(float(of_one) / _VARIANCE, n_paths, 2)
    if of_one / n_batches > _MOST_VARIANCE:
        warnings.warn(
            f"With so few paths the log-likelihood has a noise of "
            f"{np.sqrt(of_one / n_batches):.2g}, which will leave the posterior few "
            "effective draws. Raise `n_paths`.",
            RuntimeWarning,
            stacklevel=5,
        )
    return n_batches


def _log_likelihood(reader: Evaluator, point: np.ndarray, n_batches: int) -> float:
    """The log-likelihood at `point`, or NaN where the model fails."""
    try:
        parts = reader.evaluate(point, n_batches, False).parts()
    except SimulationError:
        return np.nan
    logs = [(each.counts, each.rows(own).logs) for each, own in parts]
    return float(sum(counts @ np.where(counts > 0, x, 0) for counts, x in logs))
