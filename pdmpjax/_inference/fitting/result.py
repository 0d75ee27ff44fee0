"""What a fit returns, and what can be done with it."""

import dataclasses
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from pdmpjax._api import checks
from pdmpjax._api.estimate import Estimate
from pdmpjax._compilers.xla.private import revived
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._model.files import FilePath
from pdmpjax._model.leaves import SPREAD, ByName
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.pickling import Portable
from pdmpjax._model.status import SimulationError

from .descent import INTERRUPTED, descend
from .design import Condition
from .errors.information import information
from .errors.sandwich import sandwich
from .errors.uncertainty import Uncertainty
from .inference import evidence
from .inference.evidence import own_values
from .inference.posterior import Posterior, checked_prior, posterior
from .inference.profile import Profile, index_of, profile
from .inference.reading import Evaluator
from .objectives.series import Series
from .optimizers.gradient import Optax, checked_optimizer
from .saving import storage
from .saving.restore import functions_of, put_together, taken_apart
from .setup import Iterate, Setup

# In `pair_mean`, the baseline for a pair of paths needs at least a third path.
LEAST_PATHS = 4
_PARAMETERS_SHOWN = 16
# The most parameters for `uncertainty`, whose work grows with their number squared.
_MOST_WITH_ERRORS = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult(Portable):
    """What `fit` found.

    Attributes:
        model: The fitted model, or the last good one if the fit stopped early.
        losses: The loss before each step. It is noisy, and a distance can dip below
            zero. For a likelihood it is minus the log-likelihood of a sample.
        stopped: Why the fit stopped early, or `None` if it took all its steps.
    """

    model: Any
    losses: np.ndarray
    stopped: str | None
    _setup: Setup
    _state: Iterate
    # For a loaded fit: the functions that it was not given, and what its file held.
    _lacking: tuple[str, ...] = ()
    _stored: dict[str, Any] | None = None

    @property
    @entry_point
    def parameters(self) -> dict[str, np.ndarray]:
        """The value of each trained parameter, by name."""
        return jax.device_get(self._setup.parameters.values(self._state.free))

    @property
    def spread(self) -> dict[str, np.ndarray]:
        """For each parameter in `vary`, its standard deviation between individuals, on
        the unbounded scale. Elsewhere, that of `ka` is named `spread.ka`."""
        values = self.parameters
        return ByName({x: values[SPREAD + x] for x in self._setup.parameters.varied})

    @property
    def shortfall(self) -> float | None:
        """How far the log-likelihood may be below its maximum: a bound that holds about
        19 times in 20. It is `None` for a distance or an optax optimiser."""
        found = getattr(self._state.optimizer_state, "shortfall", None)
        return None if found is None else float(found)

    @property
    def differenced(self) -> tuple[str, ...]:
        """The parameters whose gradient was taken by differences."""
        return self._setup.differenced

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """Each condition with its `ts`, and any snapshots as arrays padded with NaN."""
        return tuple(each.condition for each in self._setup.experiments)

    @property
    def columns(self) -> tuple[dict[str, str], ...]:
        """For each condition, the columns that gave the time and each value."""
        return tuple(each.columns for each in self._setup.experiments)

    def _require(self, *spared: str) -> None:
        """Make sure that the user's functions are there, and no code is stale."""
        if names := [name for name in self._lacking if name not in spared]:
            raise ValueError(
                f"A file holds no code, so this fit lacks its `{names[0]}`. Load it "
                f"with px.FitResult.load(path, like=model, {'=..., '.join(names)}=...)."
            )
        self._setup.experiments[0].refresh()

    @entry_point
    def resume(
        self,
        steps: int | None = None,
        *,
        optimizer: Optax | None = None,
        n_paths: int | None = None,
        progress: bool = True,
        throw: bool = False,
    ) -> "FitResult":
        """Go on from here, with the optimiser's state and the history of the loss.

        Args:
            steps: How many more to take. Default: those that a stopped fit had left.
            optimizer: Another optimiser, which starts afresh.
            n_paths: Another number of paths for each step.
            progress: As for `fit`.
            throw: As for `fit`.
        """
        self._require(*["optimizer"] * (optimizer is not None))
        setup, state, taken = self._setup, self._state, len(self.losses)
        if steps is not None:
            last = taken + checks.count("steps", steps, 0)
            setup = dataclasses.replace(setup, first=taken, last=last)
        elif self.stopped is None:
            raise ValueError("This fit took all its steps. Give `steps` to take more.")
        if n_paths is not None:
            n_paths = checks.count("n_paths", n_paths, LEAST_PATHS)
            setup = dataclasses.replace(setup, n_paths=n_paths)
        if (optimizer := checked_optimizer(optimizer, state.free)) is not None:
            setup = dataclasses.replace(setup, optimizer=optimizer)
            state = state._replace(optimizer_state=optimizer.init(state.free))
        checked_optimizer(setup.optimizer, state.free)  # for any changed constant
        return run(setup, state, progress, throw)

    @entry_point
    def sample(
        self, *, key: PRNGKeyArray, n_paths: int = 10_000, condition: int = 0
    ) -> PyTree:
        """Observations of the fitted model, of shape `(n_paths, len(ts), ...)`.

        For a `TimeSeries`, path i has the times and the covariates of individual i, and
        the individuals start over when they run out. Past its last time it is NaN.
        """
        self._require("optimizer")
        experiments = self._setup.experiments
        index = checks.count("condition", condition, 0, len(experiments) - 1)
        each, n_paths = (
            experiments[index],
            checks.count("n_paths", n_paths, 1, sys.maxsize),
        )
        model = each.design.at(self._setup.parameters, self._state.free)
        return each.sample(model, checks.random_key(key), n_paths)

    @entry_point
    def log_likelihood(self, *, key: PRNGKeyArray, n_paths: int = 131_072) -> Estimate:
        """The log-likelihood of all the data, from fresh paths of the fitted model.

        `stderr` and `bias` are the errors that come from a finite number of paths.

        Args:
            key: A JAX random key.
            n_paths: The least number of paths for each condition.
        """
        self._require("optimizer")
        n_paths = checks.count("n_paths", n_paths, LEAST_PATHS)
        setup = self._setup.with_likelihood()
        return evidence.log_likelihood(
            setup, self._state.free, checks.random_key(key), n_paths
        )

    @entry_point
    def aic(self, *, key: PRNGKeyArray, n_paths: int = 131_072) -> Estimate:
        """Akaike's criterion: 2 (trained scalars - `log_likelihood`)."""
        own = self.log_likelihood(key=key, n_paths=n_paths)
        value = 2 * self._setup.parameters.size - 2 * own.mean
        return Estimate(value, 2 * own.stderr, own.status, bias=-2 * own.bias)

    @entry_point
    def uncertainty(self, *, key: PRNGKeyArray, n_paths: int = 65_536) -> Uncertainty:
        """How far the parameters would move with new data.

        It is a sandwich estimate for snapshots, and from the curvature for series.
        It warns if the fit has not reached the minimum. If the data do not determine
        some combination of the parameters, a fit by likelihood says so in the result,
        and a fit by a distance raises an error.

        Args:
            key: A JAX random key.
            n_paths: The number of paths for each condition. For series it is the most
                at each point, and fewer are used if they will do.
        """
        self._require("optimizer")
        setup, n_paths = self._setup, checks.count("n_paths", n_paths, LEAST_PATHS)
        if (size := setup.parameters.size) > _MOST_WITH_ERRORS:
            raise ValueError(
                f"`uncertainty` takes up to {_MOST_WITH_ERRORS} parameters, got "
                f"{size}. Fit resampled data several times instead."
            )
        arguments = setup, self._state.free, checks.random_key(key), n_paths
        if not setup.has_likelihood:
            return sandwich(*arguments)
        return information(
            *arguments, getattr(self._state.optimizer_state, "powers", None)
        )

    @entry_point
    def profile(
        self,
        name: str,
        *,
        key: PRNGKeyArray,
        n_paths: int = 131_072,
        progress: bool = True,
    ) -> Profile:
        """The likelihood along one parameter, with the others at their best.

        Args:
            name: A trained scalar, such as `"rate"`, `"rates[1]"` or `"spread.rate"`.
            key: A JAX random key.
            n_paths: The most paths at each point. Fewer are used if they will do.
            progress: As for `fit`.
        """
        n_paths = checks.count("n_paths", n_paths, LEAST_PATHS)
        held = index_of(name, self._state.free)
        reader, errors = self._around("profile", key)
        assert errors._free_covariance is not None
        return profile(reader, held, errors._free_covariance, n_paths, progress)

    @entry_point
    def posterior(
        self,
        *,
        key: PRNGKeyArray,
        prior: Mapping[str, Any] | None = None,
        n_draws: int = 2000,
        n_paths: int = 16_384,
        progress: bool = True,
    ) -> Posterior:
        """Draw the trained parameters from their posterior, by importance sampling.

        It explores the peak that the fit has found, and no other. It warns if the draws
        cannot be trusted.

        Args:
            key: A JAX random key.
            prior: By name, a law from `px.noise` or NumPyro for the parameter's value.
                Without one it is flat on the unbounded scale, or flat in a spread.
            n_draws: How many values of the parameters to try, and to return.
            n_paths: The most paths for each. Fewer are used if they will do.
            progress: As for `fit`.
        """
        n_draws = checks.count("n_draws", n_draws, 50)
        n_paths = checks.count("n_paths", n_paths, LEAST_PATHS)
        laws = checked_prior(prior, self._state.free)
        reader, errors = self._around("posterior", key)
        return posterior(reader, errors, laws, n_draws, n_paths, progress)

    def _around(self, verb: str, key: PRNGKeyArray) -> tuple[Evaluator, Uncertainty]:
        self._require("optimizer")
        if not self._setup.has_likelihood:
            raise TypeError(
                f"`{verb}` needs a fit by likelihood. Let `observe` return a law from "
                "px.noise, and leave `loss` out."
            )
        first, second = jax.random.split(checks.random_key(key))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            errors = self.uncertainty(key=first)  # it only guides the search
        return Evaluator(self._setup, self._state.free, second), errors

    @entry_point
    def individuals(
        self, *, key: PRNGKeyArray, n_paths: int = 16_384, condition: int = 0
    ) -> dict[str, np.ndarray]:
        """Each individual's estimate of the parameters in `vary`, by name.

        It is the mean on the unbounded scale, given that individual's data. The first
        axis follows `TimeSeries.individuals`. For snapshots the axes are those of the
        data, `(samples, len(ts))`, and each sample counts as its own individual.

        Args:
            key: A JAX random key.
            n_paths: The number of paths.
            condition: Which of several conditions.
        """
        self._require("optimizer")
        setup, n_paths = self._setup, checks.count("n_paths", n_paths, LEAST_PATHS)
        if not setup.parameters.varied:
            raise ValueError("No parameter varies in this fit. Give `vary` to px.fit.")
        index = checks.count("condition", condition, 0, len(setup.experiments) - 1)
        return own_values(
            setup, self._state.free, index, checks.random_key(key), n_paths
        )

    @entry_point
    def rescaled_waits(
        self, *, key: PRNGKeyArray, condition: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """For `Events`, the integral of the fitted total rate over each wait.

        Under a right model these are unit exponentials. With `vary`, each individual
        has its own estimates.

        Returns:
            The waits by individual and time, and whether each ends in an event. The
            others end with their records, and are censored.
        """
        self._require("optimizer")
        experiments = self._setup.experiments
        each = experiments[
            checks.count("condition", condition, 0, len(experiments) - 1)
        ]
        if not isinstance(each, Series) or not each.has_events:
            raise TypeError("Only a fit of px.Events has waits to rescale.")
        key, varies = checks.random_key(key), self._setup.parameters.varied
        own = self.individuals(key=key, condition=condition) if varies else {}
        return each.rescaled_waits(self.model, jax.device_put(dict(own)), key)

    def save(self, path: FilePath) -> None:
        """Write all but the code to an .npz file, which appears whole or not at all."""
        state = self._setup, self._state, self.stopped
        storage.write(path, self._stored or taken_apart(*state))

    @staticmethod
    @entry_point
    def load(path: FilePath, *, like: PDMP, **functions: Any) -> "FitResult":
        """Read a file that `save` wrote. Nothing in it is executed.

        Args:
            path: The file.
            like: A model of the fitted class. The file replaces its numbers.
            **functions: To resume or sample, those of `observe`, `loss`, `optimizer`,
                `method`, `xc0`, `xd0` and `change` that held code of your own, and any
                `start`. A list gives one for each condition.
        """
        return _restored(storage.read(path), like, functions)

    def _pickled(self) -> dict[str, Any]:
        """What `save` writes, with the functions left in."""
        setup = self._setup
        stored = self._stored or taken_apart(setup, self._state, self.stopped)
        return {
            "version": storage.VERSION,
            "model": self.model,
            "like": setup.parameters.template,
            "stored": stored,
            "functions": functions_of(setup),
        }

    @entry_point
    def __setstate__(self, state: PyTree) -> None:
        super().__setstate__(state)
        if "version" not in vars(self):  # release 0.3.0 pickled the fields themselves
            setup = dataclasses.replace(self._setup, key=revived(self._setup.key))
            vars(self).update(_setup=setup)
            vars(self).update(self._pickled())
        own = dict(vars(self))
        vars(self).clear()
        fit = _restored(own["stored"], own["like"], own["functions"])
        vars(self).update(vars(fit), model=own["model"])

    def __repr__(self) -> str:
        lines = [f"FitResult: {len(self.losses):,} steps"]
        if len(self.losses):
            end = self.losses[-max(len(self.losses) // 10, 1) :].mean()
            lines[0] += f", loss from {self.losses[0]:.3g} to {end:.3g}"
        named = list(self.parameters.items())
        width = max(len(name) for name, _ in named)
        for name, value in named[:_PARAMETERS_SHOWN]:
            few = value.ndim <= 1 and value.size <= 6
            numbers = " ".join(f"{x:.4g}" for x in value.flat[:6])
            shown = numbers if few else f"an array of shape {value.shape}"
            lines.append(f"  {name:<{width}}  {shown}")
        if len(named) > _PARAMETERS_SHOWN:
            lines.append(f"  and {len(named) - _PARAMETERS_SHOWN} more")
        for used in dict.fromkeys(
            tuple(each.values()) for each in self.columns if each
        ):
            lines.append(f"  Columns used: {', '.join(map(repr, used))}")
        if self.shortfall is not None and len(self.losses):
            lines.append(f"  Within about {self.shortfall:.2g} of the maximum")
        if self.differenced:
            lines.append(f"  By differences: {', '.join(self.differenced)}")
        if self.stopped is not None:
            lines.append(f"  Stopped early. {self.stopped}")
        return "\n".join(lines)


def _restored(
    stored: dict[str, Any], like: PDMP, functions: dict[str, Any]
) -> FitResult:
    setup, state, lacking = put_together(stored, like, functions)
    model = setup.parameters.model(state.free)
    own = model, stored["losses"], stored["stopped"], setup, state
    return FitResult(*own, lacking, stored if lacking else None)


def run(setup: Setup, state: Iterate, progress: bool, throw: bool) -> FitResult:
    setup, state, stopped, doubt = descend(setup, state, progress)
    model = setup.parameters.model(state.free)
    result = FitResult(model, np.array(state.losses), stopped, setup, state)
    if doubt is not None:
        warnings.warn(doubt, RuntimeWarning, stacklevel=4)
    if throw and stopped not in (None, INTERRUPTED):
        raise SimulationError(f"The fit stopped early. {stopped}", result)
    if stopped is not None:
        warnings.warn(
            f"The fit stopped early, and returns the last good model. {stopped}",
            RuntimeWarning,
            stacklevel=4,
        )
    return result
