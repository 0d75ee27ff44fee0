"""States as named NumPy arrays, which tables, plots and files all start from."""

import collections
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from pdmpjax._compilers.xla.settings import own_settings

from .names import Names, in_order
from .pdmp import PDMP, defines
from .structure import names_of

if TYPE_CHECKING:
    from .solution import Solution

Snapshot = Literal["saves", "end", "before_jumps", "after_jumps"]
Named = dict[str, np.ndarray]

NO_RECORD = "This solution has no record of jumps. Run it with save_jumps=True."


class States(NamedTuple):
    """The states of a solution at some moments. `t` has the shape of `reached`."""

    t: np.ndarray
    xc: Any
    xd: Any
    reached: np.ndarray
    saved: Any = None  # in place of the state
    names: Names | None = None


def has_states(solution: "Solution") -> bool:
    """Whether it has a record with the states around each jump."""
    jumps = solution.jumps
    return jumps is not None and not (jumps.xc_after is None and jumps.xd_after is None)


def states_at(solution: "Solution", at: Snapshot) -> States:
    return _states_at(solution, at)._replace(names=solution._names)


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
    if model is not None and not isinstance(model, PDMP):
        raise TypeError(
            f"`model` must be an instance of px.PDMP, got {type(model).__name__}. For "
            "a sweep, pass one of its models."
        )
    reached = jax.tree.map(lambda x: np.asarray(x)[states.reached], states)
    t, xc, xd, _, saved, names = reached
    if saved is not None:
        return _named(saved if isinstance(saved, dict) else {"saved": saved})
    if model is None or not defines(model, "observables"):
        return _leaves("xc", xc) | _leaves("xd", xd)
    return _named(_observe(model, t, *in_order(names, names_of(model), xc, xd)))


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
def _observe(model: Any, *state: PyTree) -> dict:
    def observables(t: Any, xc: Any, xd: Any) -> dict:
        values = model.observables(t, xc, xd)
        if not isinstance(values, dict):
            raise TypeError(
                f"`{type(model).__name__}.observables` must return a dict of named "
                f"values, got {type(values).__name__}."
            )
        return collections.OrderedDict(values)  # JAX would sort a plain dict

    # A loaded solution can be in float64 while JAX is not.
    with jax.enable_x64(jax.config.read("jax_enable_x64") or needs_x64(state)):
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
