"""States as named NumPy arrays, which tables, plots and files all start from."""

import collections
import functools
import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pdmpjax._compilers.xla.settings import own_settings

from .faults import faults_of
from .leaves import with_leaves
from .names import Names, in_order
from .pdmp import PDMP, defines
from .per_path import OwnParameters, covariates_for, for_path, swept
from .structure import has_users_code, names_of

if TYPE_CHECKING:
    from .solution import Solution

Snapshot = Literal["saves", "end", "before_jumps", "after_jumps"]
Named = dict[str, np.ndarray]

FUNCTIONALS = "integrals", "highest"
NO_RECORD = "This solution has no record of jumps. Run it with save_jumps=True."


class States(NamedTuple):
    """The states of a solution at some moments. `t` has the shape of `reached`."""

    t: np.ndarray
    xc: Any
    xd: Any
    reached: np.ndarray
    saved: Any = None  # in place of the state
    names: Names | None = None
    parameters: OwnParameters | None = None
    n_path_axes: int = 0
    functionals: dict[str, PyTree] | None = None


def has_states(solution: "Solution") -> bool:
    """Whether the solution has a record with the states around each jump."""
    jumps = solution.jumps
    return jumps is not None and not (jumps.xc_after is None and jumps.xd_after is None)


def states_at(solution: "Solution", at: Snapshot) -> States:
    return _states_at(solution, at)._replace(
        names=solution._names,
        parameters=solution._parameters,
        n_path_axes=np.ndim(solution.status),
        functionals=functionals_of(solution, at),
    )


def functionals_of(solution: "Solution", at: Snapshot) -> dict[str, PyTree] | None:
    suffix = {"saves": "", "end": "_final"}.get(at)
    if suffix is None:
        return None
    found = {name: getattr(solution, name + suffix) for name in FUNCTIONALS}
    return {name: x for name, x in found.items() if x is not None} or None


def _states_at(solution: "Solution", at: Snapshot) -> States:
    if at == "end":
        t, ok = np.asarray(solution.t_final), np.asarray(solution.ok)
        return States(t, solution.xc_final, solution.xd_final, ok)
    if at == "saves":
        if solution.ts is None:
            raise ValueError("This solution has no saves. Run it with `ts`.")
        slots = np.arange(solution.ts.shape[-1])
        reached = slots < np.asarray(solution.n_saved)[..., None]
        t = np.broadcast_to(solution.ts, reached.shape)
        return States(t, solution.xc, solution.xd, reached, solution.saved)
    if at not in ("before_jumps", "after_jumps"):
        raise ValueError(
            f'`at` must be "saves", "end", "before_jumps" or "after_jumps", got {at!r}.'
        )
    if (jumps := solution.jumps) is None:
        raise ValueError(NO_RECORD)
    if not has_states(solution):
        raise ValueError("This record has no states. Run it with states=True.")
    t, used = np.asarray(jumps.t), np.asarray(jumps.kind) >= 0
    if at == "before_jumps":
        return States(t, jumps.xc_before, jumps.xd_before, used)
    return States(t, jumps.xc_after, jumps.xd_after, used)


def rows(states: States, model: PDMP | None) -> Named:
    """Each variable, with one row per state that was reached."""
    named = _of_state(states, model)
    for field, tree in (states.functionals or {}).items():
        for name, values in _leaves(field, tree).items():
            named[free_name(name, named)] = values[states.reached]
    return named


def _of_state(states: States, model: PDMP | None) -> Named:
    first = for_path(model, 0)
    if first is not None and not isinstance(first, PDMP):
        raise TypeError(
            f"`model` must be an instance of px.PDMP, got {type(model).__name__}."
        )
    t, xc, xd, _, saved = jax.tree.map(
        lambda x: np.asarray(x)[states.reached], states[:5]
    )
    if saved is not None:
        return _named(saved if isinstance(saved, dict) else {"saved": saved})
    if first is None or not defines(first, "observables"):
        return _leaves("xc", xc) | _leaves("xd", xd)
    per_path = math.prod(states.reached.shape[states.n_path_axes :])
    path = (np.flatnonzero(states.reached) // max(per_path, 1)).astype(np.int32)
    xc, xd = in_order(states.names, names_of(first), xc, xd)
    return _named(_observe(first, _own(states, model), t, xc, xd, path))


def _own(states: States, model: PyTree) -> dict[str, Any]:
    """The parameters that differ between the paths, with one row for each path."""
    paths = states.reached.shape[: states.n_path_axes]
    kept = jax.tree.map(
        lambda x: np.reshape(x, (math.prod(paths), *x.shape[len(paths) :])),
        states.parameters or {},
    )
    own = swept(model) | covariates_for(model, kept)
    own |= {name: x["value"] for name, x in kept.items() if x.keys() == {"value"}}
    for name, x in own.items():
        if len(x) != math.prod(paths):
            raise ValueError(
                f"The model sweeps `{name}` over {len(x):,} values, and the solution "
                f"has {math.prod(paths):,} paths. Give the model of those paths."
            )
    return own


def _named(values: dict) -> Named:
    named: Named = {}
    for name, value in values.items():
        named |= _leaves(str(name), value)
    return named


def padded(states: States, model: PDMP | None) -> Named:
    """Each variable in the shape of the solution, with NaN where it was not reached."""
    reached, named = states.reached, {}
    for name, values in rows(states, model).items():
        shape = reached.shape + values.shape[1:]
        if reached.all():
            named[name] = values.reshape(shape)
        else:
            dtype = values.dtype if values.dtype.kind in "fc" else np.float64
            named[name] = np.full(shape, np.nan, dtype)
            named[name][reached] = values
    return named


def scalars(named: Named, n_leading: int) -> Named:
    """Split arrays into their components: `x` becomes `x[0]`, `x[1]` and so on."""
    split = {}
    for name, values in named.items():
        for index in np.ndindex(values.shape[n_leading:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            split[name + suffix] = values[(..., *index)]
    return split


def free_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


@own_settings()
def _observe(model: Any, own: Named, *state: PyTree) -> dict:
    """The model's observables at each row of `state`, which is (t, xc, xd, path).
    `path` says which row of the parameters in `own` applies."""

    def observables(t: Any, xc: Any, xd: Any, path: Any) -> dict:
        leaves = {name: jnp.asarray(x)[path] for name, x in own.items()}
        its_own: Any = with_leaves(model, leaves) if own else model
        values = its_own.observables(t, xc, xd)
        if not isinstance(values, dict):
            raise TypeError(
                f"`{type(model).__name__}.observables` must return a dict of named "
                f"values, got {type(values).__name__}."
            )
        return collections.OrderedDict(values)  # JAX would sort a plain dict

    # A loaded solution can be in float64 while JAX is not.
    with jax.enable_x64(jax.config.read("jax_enable_x64") or needs_x64(state)):
        if has_users_code(model):
            faults = jax.vmap(functools.partial(faults_of, observables))(*state)
            for status in (x for x, has_fault in faults.items() if has_fault.any()):
                raise ValueError(f"In `observables`: {status.message}")
        return jax.vmap(observables)(*state)


def needs_x64(tree: PyTree) -> bool:
    """Whether JAX, as it is set now, would narrow one of these arrays."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(tree)]
    return any(jax.dtypes.canonicalize_dtype(dtype) != dtype for dtype in dtypes)


def _leaves(prefix: str, tree: PyTree) -> Named:
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        inner = jax.tree_util.keystr(path, simple=True, separator=".")
        name = f"{prefix}.{inner}" if path else prefix
        named[free_name(name, named)] = np.asarray(leaf)
    return named
