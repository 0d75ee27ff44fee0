"""What `particle_filter` returns."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pdmpjax._api import checks
from pdmpjax._api.few_events import warn_if
from pdmpjax._api.guards import raise_on_failure, require
from pdmpjax._api.resuming import Continuable
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.draws import seed_of
from pdmpjax._engine.core.parts import constant, missing
from pdmpjax._engine.gradients.refusal import refuse_derivatives
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.memory import bytes_of, require_memory
from pdmpjax._engine.run.population import Population
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import OwnParameters, as_covariates, as_initial
from pdmpjax._model.pickling import Portable
from pdmpjax._model.solution import PathEnds, Solution
from pdmpjax._model.status import Status
from pdmpjax._model.structure import changing_parameters, names_of
from pdmpjax._model.tables import optional
from pdmpjax._model.variables import free_name, padded, states_at

from .individuals import filter_or_restart
from .problem import Filtering
from .smoothing import smooth_some

if TYPE_CHECKING:
    import xarray

_FEW_ANCESTORS = (
    "Even many filters left the smoothed paths few distinct ancestors at the first "
    "times, so there they understate the uncertainty. Raise `n_particles`."
)
_NO_PATH = "No particle explains some measurement, so there is no path to draw."

_NO_SECOND_LEG = (
    "`start` is a filter that depends on what is being differentiated, and a gradient "
    "through it would leave that out. Give all of the data to one filter, or hold the "
    "first one fixed with start=jax.lax.stop_gradient(result)."
)


@dataclasses.dataclass(frozen=True, eq=False)
class _Frame:
    """A pytree with None for each array, which JAX can compare and hash."""

    tree: Filtering

    def _key(self) -> tuple:
        leaves, structure = jax.tree.flatten(self.tree)
        return tuple(leaves), structure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frame) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Stored(eqx.Module):
    """A `Filtering` with only arrays as leaves, so that `jit` can return it."""

    arrays: Filtering
    frame: _Frame = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Filtering) -> "Stored":
        arrays, rest = eqx.partition(constant(problem), eqx.is_array)
        return cls(arrays, _Frame(rest))

    def problem(self) -> Filtering:
        return eqx.combine(self.arrays, self.frame.tree)


class FilterResult(eqx.Module, Portable, Continuable):
    """What `particle_filter` found.

    For a `TimeSeries` of several individuals, every array but `log_likelihood` has a
    leading axis of individuals. Past an individual's last time, `log_likelihoods` is
    zero and the rest is NaN, or the most negative integer.

    Attributes:
        log_likelihood: Its exponential is an unbiased estimate of the likelihood. It
            is -inf if no particle could give some observation, and NaN if one failed.
        ts: The times.
        xc: Equally weighted draws of the state at each time, given the data up to it.
            Like `xd`, it has the axes `(n_particles, len(ts), ...)`. Of many
            individuals fewer draws are kept, about a million numbers in all.
        xd: The discrete part of those states.
        ess: The effective sample size of the weights at each time. Where it is zero,
            the filter has gone on with the particles that came nearest.
        status: The `Status` of each particle.
        log_likelihoods: The terms of `log_likelihood`: at each time, the
            log-probability of the measurement given the earlier ones.
    """

    log_likelihood: Float[Array, ""]
    ts: Float[Array, "*individuals times"]
    xc: Any
    xd: Any
    ess: Float[Array, "*individuals times"]
    status: Int[Array, "*individuals particles"]
    log_likelihoods: Float[Array, "*individuals times"] | None = None
    _stored: Stored | None = None
    _labels: tuple | None = eqx.field(static=True, default=None)
    _last: tuple | None = None  # `Filtered.ends`
    # The covariates whose fields the model left at their defaults.
    _defaults: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def individuals(self) -> np.ndarray | None:
        """The labels along the leading axis, or `None` for a lone series."""
        return None if self._labels is None else np.array(self._labels)

    @entry_point
    def smooth(
        self, *, key: PRNGKeyArray, n_paths: int = 200, individual: Hashable = None
    ) -> Solution:
        """Draw whole hidden paths at the times of the data, given all of the data.

        Each is a path of the model. Filters are run until the paths are about as
        diverse at the first time as at the last, with a warning if that fails.

        Args:
            key: A JAX random key.
            n_paths: How many paths to draw for each individual.
            individual: The label of one of several. Default: all, along a leading axis.
        """
        problem, n_paths = self._problem(), checks.count("n_paths", n_paths, 1, 2**24)
        chosen = self._chosen(individual)
        state = bytes_of((problem.signature.xc.shapes, problem.signature.xd.shapes))
        require_memory(
            state * problem.panel.ts.shape[1] * (len(chosen) * n_paths),
            "Lower `n_paths`, or smooth one `individual` at a time.",
        )
        seed = seed_of(checks.random_key(key))
        job = Job(Driver(), problem.replace(n_kept=n_paths), seed, n_paths, None)
        found = filter_or_restart(smooth_some, job, chosen)
        is_lone = self._labels is None or individual is not None
        paths = compiled(_as_paths, outermost=False)(
            problem, chosen, found.states, found.status, is_lone, self._covariates()
        )
        ends = PathEnds(found.status, found.t_final)
        paths = raise_on_failure(paths, ends, problem.system.model, "")
        paths = require(paths, found.log_total > -jnp.inf, _NO_PATH)
        warn_if((found.n_ancestors < min(n_paths / 4, 30)).any(), _FEW_ANCESTORS)
        return paths

    def to_xarray(self, model: PDMP | None = None) -> "xarray.Dataset":
        """An `xarray.Dataset` of the states, `log_likelihoods` and `ess`.

        Its dimensions are `particle` and `time`. Several individuals add `individual`,
        and if their times differ, those lie along `measurement`.

        Args:
            model: Its `observables` are the variables. Default: the parts of the state.
        """
        xarray, ts = optional("xarray"), np.asarray(self.ts)
        named = padded(states_at(self._filtered(), "saves"), model)
        own = () if self._labels is None else ("individual",)
        is_shared = not own or np.all(ts == ts[0])
        time = "time" if is_shared else "measurement"
        coords: dict[str, Any] = {name: self.individuals for name in own}
        coords["time"] = (ts[0] if own else ts) if is_shared else ((*own, time), ts)
        data: dict[str, Any] = {
            name: ((*own, time), np.asarray(getattr(self, name)))
            for name in ("log_likelihoods", "ess")
        }
        axes = (*own, "particle", time)
        for name, values in named.items():
            inner = [f"{name}_dim_{i}" for i in range(values.ndim - len(axes))]
            data[free_name(name, {*data, *coords, *axes})] = (*axes, *inner), values
        return xarray.Dataset(data, coords)

    def _ends(self) -> PathEnds:
        """The last particles. Of n individuals, path i belongs to number i mod n."""
        names = names_of(model := self._problem().system.model)
        refuse_derivatives(self.log_likelihood, _NO_SECOND_LEG)
        if self._last is None:
            raise ValueError(
                "`start` is a filter with resumable=False. Leave that out."
            )
        xp: Any = jnp if is_tracer(self) else np
        last, status = jax.tree.map(xp.asarray, constant((self._last, self.status)))
        status = xp.broadcast_to(xp.atleast_2d(status).max(1)[:, None], last[2].shape)
        xc, xd, t, memory, status = jax.tree.map(
            lambda x: x.swapaxes(0, 1).reshape(status.size, *x.shape[2:]),
            (*last, status),
        )
        own = (self._covariates(at_end=True) or {}) | as_initial(
            changing_parameters(model), (1,)
        )
        return PathEnds(status, t, xc, xd, memory, names, own or None)

    def _individuals(self) -> tuple | None:
        return self._labels

    def _covariates(self, at_end: bool = False) -> OwnParameters | None:
        """Each individual's covariates. One that changes over time has no value for a
        whole path, so it is missing, or with `at_end` has its last value."""
        everyone, panel = self._problem().system.model, self._problem().panel
        if not isinstance(everyone, Population):
            return None
        last = {
            name: x[:, -1] if at_end else jnp.full_like(x[:, -1], missing(x.dtype))
            for name, x in (panel.covariates or {}).items()
        }
        return as_covariates(everyone.covariates | last, everyone.model, self._defaults)

    def _problem(self) -> Filtering:
        if self._stored is None or jnp.ndim(self.log_likelihood):
            raise ValueError(
                "This needs the result of a single call of px.particle_filter. For "
                "those of jax.vmap, use jax.vmap again."
            )
        return self._stored.problem()

    def _chosen(self, individual: Hashable) -> np.ndarray:
        if individual is None:
            return np.arange(len(self._labels or [None]))
        if individual not in (self._labels or ()):
            shown = ", ".join(map(repr, (self._labels or ())[:5]))
            raise ValueError(
                f"There is no individual {individual!r}. "
                + (
                    f"The labels begin with {shown}."
                    if shown
                    else "The series is lone."
                )
            )
        return np.array([(self._labels or ()).index(individual)])

    @entry_point
    def _filtered(self, individual: Hashable = None) -> Solution:
        """The filtered states as a `Solution`, though its rows are not true paths."""
        problem, chosen = self._problem(), self._chosen(individual)
        own = (self.xc, self.xd), self.status.max(-1)
        pick = (None,) if self._labels is None else chosen
        is_lone = self._labels is None or individual is not None
        states, status = jax.tree.map(lambda x: x[pick], own)
        return _as_paths(problem, chosen, states, status, is_lone, self._covariates())

    def __repr__(self) -> str:
        if is_tracer(self) or np.ndim(self.log_likelihood) or self._stored is None:
            return eqx.tree_pformat(dataclasses.replace(self, _stored=None, _last=None))
        ess, ts = np.atleast_2d(self.ess), np.atleast_2d(self.ts)
        worst = np.unravel_index(np.nan_to_num(ess, nan=np.inf).argmin(), ess.shape)
        many = "" if self._labels is None else f" of {len(ess):,} individuals"
        whose = "" if self._labels is None else f" of {self._labels[worst[0]]}"
        return (
            f"FilterResult: {self._problem().n_particles:,} particles, "
            f"{np.isfinite(ts).sum():,} times{many}\n"
            f"  log_likelihood  {self.log_likelihood:.6g}\n"
            f"  least ess       {ess[worst]:.4g}, at t = {ts[worst]:g}{whose}"
        )


def _as_paths(
    problem: Filtering,
    chosen: np.ndarray,
    states: tuple,
    status: Array,
    is_lone: bool,
    covariates: OwnParameters | None,
) -> Solution:
    """A `Solution` from states with the axes (individuals, paths, times, ...)."""
    ts, n_times = problem.panel.ts[chosen], problem.panel.n_times[chosen]
    shape = jax.tree.leaves(states)[0].shape[:2]

    def each_path(x: Array) -> Array:
        return jnp.broadcast_to(x[:, None], shape + x.shape[1:])

    finals = jax.vmap(lambda x, n: jax.tree.map(lambda y: y[:, n - 1], x))(
        states, n_times
    )
    ts = jnp.where(jnp.arange(ts.shape[1]) < n_times[:, None], ts, jnp.nan)
    zeros, ok = jnp.zeros(shape, jnp.int32), status == int(Status.OK)
    paths = Solution(
        ts=each_path(ts),
        xc=states[0],
        xd=states[1],
        n_saved=each_path(jnp.where(ok, n_times, 0)),
        t_final=each_path(problem.panel.ts[chosen, -1]),
        xc_final=finals[0],
        xd_final=finals[1],
        n_jumps=zeros,
        jumps=None,
        status=each_path(status),
        n_steps=zeros,
        n_rejected=zeros,
        n_fictitious=zeros,
        _names=(names := names_of(problem.system.model)) and names.of_state(),
        _parameters=jax.tree.map(lambda x: each_path(x[chosen % len(x)]), covariates),
    )
    if not is_lone:
        return paths
    return dataclasses.replace(jax.tree.map(lambda x: x[0], paths), ts=ts[0])
