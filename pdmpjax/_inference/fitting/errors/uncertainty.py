"""What `FitResult.uncertainty` returns."""

import dataclasses
import statistics
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax._inference.fitting.parameters import (
    Free,
    Parameters,
    flat_of,
    free_of,
    names_of,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The sampling error of fitted parameters.

    Attributes:
        stderr: The standard error of each trained parameter, by name.
        names: The scalars along the axes of `covariance`.
        covariance: Their covariance matrix.
        undetermined: The scalars that a likelihood leaves open. Their `stderr` is inf.
        combinations: The products of undetermined scalars that the likelihood does fix,
            like `"a / b"`, each with its value and its standard error.
    """

    stderr: dict[str, np.ndarray]
    names: tuple[str, ...]
    covariance: np.ndarray
    _parameters: Parameters
    _free: Free
    _free_stderr: Free
    undetermined: tuple[str, ...] = ()
    combinations: dict[str, tuple[float, float]] = dataclasses.field(
        default_factory=dict
    )
    _free_covariance: np.ndarray | None = None  # finite, also where undetermined

    def interval(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A confidence interval `(low, high)` for each parameter, within its bounds."""
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, got {level}.")
        reach = statistics.NormalDist().inv_cdf((1 + level) / 2)
        low, high = self._shifted(-reach), self._shifted(reach)
        return {name: (low[name], high[name]) for name in low}

    def _shifted(self, by: float) -> dict[str, np.ndarray]:
        free = jax.tree.map(
            lambda x, dx: x + by * dx if by else x, self._free, self._free_stderr
        )
        return jax.device_get(self._parameters.values(free))

    def __repr__(self) -> str:
        ends = [self._shifted(by) for by in (0, -1.959964, 1.959964)]
        columns = [flat_of(x) for x in (self.stderr, *ends)]
        width = max(map(len, (*self.names, *self.combinations)))
        lines = [f"{'':<{width}}  {'value':>9}  {'stderr':>9}  95% interval"]
        for name, error, value, low, high in zip(self.names, *columns, strict=True):
            cells = f"{value:>9.4g}  {error:>9.2g}  {low:.4g} to {high:.4g}"
            if name in self.undetermined:
                cells = f"{value:>9.4g}  not determined by the data"
            lines.append(f"{name:<{width}}  {cells}")
        for name, (value, error) in self.combinations.items():
            lines.append(f"{name:<{width}}  {value:>9.4g}  {error:>9.2g}")
        return "\n".join(lines)


def slopes_of(parameters: Parameters, free: Free) -> np.ndarray:
    """The derivative of each parameter's value by its place on the unbounded scale."""
    free = jax.tree.map(jnp.asarray, free)
    ones = jax.tree.map(jnp.ones_like, free)
    return flat_of(jax.jvp(parameters.values, (free,), (ones,))[1])


def uncertainty(
    parameters: Parameters,
    free: Free,
    covariance: np.ndarray,
    is_open: Any = False,
    combinations: dict | None = None,
) -> Uncertainty:
    """Builds the result from `covariance`, which is on the unbounded scale."""
    names, slopes = names_of(free), slopes_of(parameters, free)
    errors = np.where(is_open, np.inf, np.sqrt(np.diag(covariance)))
    unbounded, covariance = covariance, covariance * slopes * slopes[:, None]
    np.fill_diagonal(
        covariance, stderr := np.where(is_open, np.inf, np.diag(covariance))
    )
    return Uncertainty(
        free_of(np.sqrt(stderr), free),
        names,
        covariance,
        parameters,
        free,
        free_of(errors, free),
        tuple(name for name, x in zip(names, errors, strict=True) if x == np.inf),
        combinations or {},
        unbounded,
    )


def check_converged(offsets: np.ndarray, noise: float, free: Free) -> None:
    """Warns if the fit is far from the minimum. `offsets` are the moves that lead
    there, and `noise` is their standard deviation, both in standard errors."""
    worst = np.argmax(np.abs(offsets))
    if abs(offsets[worst]) > 1 + 4 * noise:
        warnings.warn(
            f"`{names_of(free)[worst]}` is about {abs(offsets[worst]):.1f} standard "
            "errors from the minimum of the loss, which the intervals do not allow "
            "for. Resume the fit with more steps or paths.",
            RuntimeWarning,
            stacklevel=5,
        )
