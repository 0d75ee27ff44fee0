"""What a model can tell the engine beyond its methods. So far only networks do."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from .names import Names
from .pdmp import PDMP
from .per_path import is_per_path
from .status import Status

T = TypeVar("T")


class FiringGraph(NamedTuple):
    """What a loop needs to recompute only the rates that a firing changes."""

    changes: tuple[tuple[tuple[int, float], ...], ...]  # by channel: count, amount
    reads: tuple[tuple[int, ...], ...]  # by channel, the counts that its rate reads
    # Returns a function `(counts, channel) -> rate`. Call `one_rate` outside the loop,
    # since it computes the rate constants.
    one_rate: Callable[[], Callable[[Int[Array, " n"], Array], Float[Array, ""]]]


class FlowGraph(NamedTuple):
    """Where the Jacobian of an implicit step is not zero."""

    of_flow: tuple[tuple[int, ...], ...]  # by entry, the entries of `xc` that it reads
    of_rates: tuple[int, ...]  # the entries of `xc` that any rate reads


class Reactants(NamedTuple):
    """What the engine needs to see that the species which reactions use up suffice."""

    amounts: Callable[[PyTree, PyTree], Float[Array, " species"]]  # from (xc, xd)
    slack: tuple[float, ...]  # how far below zero each amount counts as zero
    n_limited: int  # the number of jumps that take from a continuous species
    # From (t, xc, xd): the full rates of those jumps, and the part of each rate that is
    # held back because a species is scarce.
    demands: Callable[[Array, PyTree, PyTree], Float[Array, "2 limited"]]


class Structured:
    """A model that knows its own sparsity. The names are private, to leave its users'
    subclasses free."""

    @property
    def _firing_graph(self) -> FiringGraph | None:
        raise NotImplementedError

    @property
    def _flow_graph(self) -> FlowGraph | None:
        raise NotImplementedError

    @property
    def _names(self) -> Names:
        raise NotImplementedError

    @property
    def _is_all_formulas(self) -> bool:
        """Whether none of its code is the user's."""
        raise NotImplementedError

    def _users_calls(self, t: Array, xc: PyTree, xd: PyTree, key: Array) -> list | None:
        """Call each of the user's functions, or give None for a user's subclass."""
        raise NotImplementedError

    @property
    def _remedies(self) -> dict[Status, str]:
        """What to add to the message of a failure."""
        raise NotImplementedError

    @property
    def _draws_its_start(self) -> bool:
        """Whether a forced jump at `t0` draws the initial values that are random."""
        return False

    @property
    def _reactants(self) -> Reactants | None:
        raise NotImplementedError

    @property
    def _changing_parameters(self) -> dict[str, Any]:
        """The parameters that serve only as the initial value of a variable of the same
        name, which an event or a rule then changes."""
        raise NotImplementedError

    def _with_variable(
        self, xc: PyTree, xd: PyTree, name: str, change: Callable[[Array], Array]
    ) -> tuple[PyTree, PyTree]:
        """Apply `change` to the variable `name`. The state may have leading axes."""
        raise NotImplementedError

    def _packed_for_loops(self) -> Self:
        """The same process with few leaves, which compiles sooner."""
        raise NotImplementedError


def names_of(model: PyTree) -> Names | None:
    """The names in a network, also if a sweep or a population wraps it, or None."""
    own = jax.tree.leaves(model, is_leaf=lambda x: isinstance(x, PDMP))
    return next((x._names for x in own if isinstance(x, Structured)), None)


def packed(model: T) -> T:
    # Equinox would visit every leaf to make a bound method.
    is_own = isinstance(model, Structured)
    return type(model)._packed_for_loops(model) if is_own else model  # pyright: ignore[reportAttributeAccessIssue]


def has_users_code(tree: PyTree) -> bool:
    """Whether `tree` holds a user's code. Ours reads no constant that could change."""

    def is_users(node: object) -> bool:
        if isinstance(node, Structured):
            return not node._is_all_formulas
        is_ours = type(node).__module__.startswith("pdmpjax.")
        return not is_ours and (callable(node) or isinstance(node, eqx.Module))

    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))


def remedies_of(model: PyTree) -> dict[Status, str]:
    """What a model adds to the messages of failures."""
    own = (x._remedies for x in _structured_in(model))
    return {status: text for each in own for status, text in each.items()}


def draws_its_start(model: PyTree) -> bool:
    return any(x._draws_its_start for x in _structured_in(model))


def reactants_of(model: PyTree) -> Reactants | None:
    return next((x._reactants for x in _structured_in(model)), None)


def changing_parameters(model: PyTree) -> dict[str, Any]:
    """A network's `_changing_parameters`. In a sweep, each has a value per path."""
    own = (x._changing_parameters.items() for x in _structured_in(model))
    return {k: x.values if is_per_path(x) else x for each in own for k, x in each}


def with_variable(model: PyTree, *arguments: Any) -> tuple[PyTree, PyTree]:
    return _structured_in(model)[0]._with_variable(*arguments)


def _structured_in(model: PyTree) -> list[Structured]:
    """The `Structured` models among `model` itself and the models that it wraps."""
    parts = jax.tree.leaves(model, is_leaf=lambda x: isinstance(x, Structured))
    return [x for x in parts if isinstance(x, Structured)]
