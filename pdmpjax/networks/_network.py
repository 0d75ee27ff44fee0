"""A network as a PDMP."""

import collections
import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from pdmpjax import PDMP, Status
from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._compilers.xla.settings import own_settings
from pdmpjax._model.structure import (
    FiringGraph,
    FlowGraph,
    Names,
    Reactants,
    Structured,
)

from ._compute.changes import applied
from ._compute.scope import MOST_SCALARS, Scope
from ._definition import suggestion
from ._formula import ZERO, Formula, make, names, number
from ._lags import PAST
from ._plan import Plan, lay_out, places_of
from ._reactions import Reaction, define
from ._triggers import drifts
from ._values import Packed, as_leaf, check_amounts

# With more parameters than this, a run packs the scalar ones into one array.
_MOST_LEAVES = 64
_OF_COUNTS = frozenset({"number", "parameter", "count"})


def _traced_once(method: Callable[..., Array]) -> Callable[..., Array]:
    """Cache a method's trace: a loop calls it often, and long formulas trace slowly."""
    remembered = eqx.filter_jit(method, inline=True)  # pyright: ignore[reportCallIssue]

    @functools.wraps(method)
    def call(
        self: "Network", t: ArrayLike, xc: PyTree, xd: PyTree, past: PyTree = None
    ) -> Array:
        is_repeated = is_tracer(xc) and self._is_all_formulas
        return (remembered if is_repeated else method)(self, t, xc, xd, past)

    return call


class Network(PDMP, Structured):
    """A reaction network. `xd` holds the counts and `xc` the continuous amounts.

    Args:
        reactions: A list of `Reaction`.
        species: The initial amount of each species: a number or a parameter's name.
        parameters: The value of each parameter. One that only functions read may be
            any pytree.
        continuous: Names of species and reactions. A reaction becomes part of the flow
            if it is named, or if every species that it changes is. Or `"all"`.
        breakpoints: Times at which a rate function is discontinuous.
        rate_bound: A function `(t, x, p)` for `Thinning`, returning what a model's
            `rate_bound` does.
    """

    parameters: dict[str, Any]
    _plan: Plan = eqx.field(static=True)

    def __init__(
        self,
        reactions: Iterable[Reaction],
        *,
        species: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        continuous: Iterable[str] = (),
        breakpoints: Iterable[str | float] = (),
        rate_bound: Callable | None = None,
    ):
        parameters = {} if parameters is None else parameters
        definition = define(reactions, species, parameters, breakpoints, rate_bound)
        self._plan = lay_out(definition, continuous)
        self.parameters = {k: as_leaf(k, v) for k, v in parameters.items()}
        check_amounts(self._plan, parameters)

    def __repr__(self) -> str:
        parts = {
            "discrete": self.discrete,
            "continuous": self.continuous,
            "channels": self.channels,
            "in the flow": self._plan.flowing,
            "parameters": tuple(self.parameters),
        }
        lines = [f"  {k}: {_listed(names)}" for k, names in parts.items() if names]
        return "\n".join(["Network", *lines])

    @property
    def continuous(self) -> tuple[str, ...]:
        """The name of each entry of `xc`."""
        return self._plan.continuous

    @property
    def discrete(self) -> tuple[str, ...]:
        """The name of each count in `xd`."""
        return self._plan.counts

    @property
    def channels(self) -> tuple[str, ...]:
        """The name of the reaction behind each channel."""
        return self._plan.channels

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """A copy with some parameters changed. It does not recompile."""
        for name in values.keys() - self.parameters.keys():
            raise ValueError(
                f"The network has no parameter {name!r}."
                + suggestion(name, self.parameters)
            )
        new = self.parameters | {k: as_leaf(k, v) for k, v in values.items()}
        check_amounts(self._plan, new)
        return eqx.tree_at(lambda model: model.parameters, self, new) if new else self

    def in_units(self, kind: Literal["amount", "concentration"]) -> Self:
        """A copy whose `observables` give species in the units of its SBML file.

        It runs the same paths, so it can read a solution of this model.
        """
        if kind not in (reports := dict(self._plan.reports)):
            raise ValueError(
                'A model from an SBML file has "amount" and "concentration", and no '
                f"other has units; got {kind!r}."
            )
        other = copy.copy(self)
        plan = dataclasses.replace(self._plan, observables=reports[kind])
        object.__setattr__(other, "_plan", plan)
        return other

    @property
    def _names(self) -> Names:
        plan, never = self._plan, number(math.inf)
        delays = zip(plan.channels, plan.delays, strict=False)
        delayed = tuple(name for name, delay in delays if delay != never)
        state = plan.continuous, plan.counts, plan.values
        return Names(*state, plan.channels, delayed, plan.system_sizes)

    @property
    def _reactants(self) -> Reactants | None:
        plan = self._plan
        if not (plan.used_up or plan.limited):
            return None

        def amounts(xc: PyTree, xd: PyTree) -> Array:
            return self._scope(0.0, xc, xd).vector([x for x, _ in plan.used_up])

        def demands(t: Array, xc: PyTree, xd: PyTree) -> Array:
            scope = self._scope(t, xc, xd)
            rates, shares = map(scope.vector, zip(*plan.limited, strict=True))
            return jnp.stack([rates, rates * (1 - shares)])

        slack = tuple(x for _, x in plan.used_up)
        return Reactants(amounts, slack, len(plan.limited), demands)

    @property
    def _changing_parameters(self) -> dict[str, Any]:
        return {}

    @property
    def _remedies(self) -> dict[Status, str]:
        among = {"xc": self.continuous, "count": self.discrete}
        names = tuple(repr(among[x.op][x.value]) for x, _ in self._plan.used_up)
        return {
            Status.SCARCE_SPECIES: f"The species is one of {_listed(names)}.",
            Status.NEGATIVE_RATE: self._why_negative,
        }

    @property
    def _why_negative(self) -> str:
        pairs = [f"{name!r} in {reaction!r}" for reaction, name in self._plan.unguarded]
        text = (
            "A rate function also counts as negative if it is not zero once a reactant "
            f"has run out, as may {_listed(tuple(pairs))}."
        )
        return text if pairs else ""

    @own_settings()
    def initial_state(self) -> tuple[Any, Any]:
        plan, scope = self._plan, self._parameter_scope()
        n, m = len(plan.continuous), len(plan.counts)
        xc = scope.vector(plan.initial[:n]) if n else None
        return xc, _whole(scope, plan.initial[n : n + m]) if m else None

    @own_settings()
    def observables(self, t: ArrayLike, xc: PyTree, xd: PyTree) -> dict[str, Array]:
        """Each amount by name. The arguments may have a solution's leading axes."""
        scope = self._scope(t, xc, xd)
        leading = [array.shape[:-1] for array in scope.arrays.values()]
        shape = jnp.broadcast_shapes(jnp.shape(t), *leading)

        def value(f: Formula) -> Array:
            is_count = f.op == "count"
            return scope.arrays["count"][..., f.value] if is_count else scope.scalar(f)

        return {n: jnp.broadcast_to(value(f), shape) for n, f in self._plan.observables}

    @_traced_once
    def flow(
        self, t: ArrayLike, xc: PyTree, xd: PyTree, past: PyTree = None
    ) -> Float[Array, " continuous"]:
        plan, scope = self._plan, self._scope(t, xc, xd, past)
        if len(plan.flow) > 2 * MOST_SCALARS:
            # Add every entry's first term, then every entry's second, and so on. Then
            # an addition need not wait for the one just before it.
            ranks = collections.defaultdict(itertools.count)
            in_turn = sorted(plan.flow, key=lambda term: next(ranks[term[0]]))
            entries, terms = zip(*in_turn, strict=True)
            total = jnp.zeros(len(plan.continuous), scope.dtype).at[np.array(entries)]
            return total.add(
                scope.products(terms),
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
        sums = [ZERO] * len(plan.continuous)
        for entry, term in plan.flow:
            sums[entry] = make("add", sums[entry], term)
        return scope.vector(sums)

    @_traced_once
    def rates(
        self, t: ArrayLike, xc: PyTree, xd: PyTree, past: PyTree = None
    ) -> Float[Array, " channels"]:
        return self._scope(t, xc, xd, past).vector(self._plan.rates)

    def jump(
        self,
        t: ArrayLike,
        xc: PyTree,
        xd: PyTree,
        channel: ArrayLike,
        key: PRNGKeyArray,
    ) -> tuple[Any, Any]:
        return applied(self._plan.firing, xc, xd, channel)

    # The optional methods are None unless they are needed, so that they cost nothing.

    @property
    def delay(self) -> Callable | None:
        return self._delay if self._plan.delays else None

    @property
    def complete(self) -> Callable | None:
        return self._complete if self._plan.delays else None

    @property
    def scheduled_times(self) -> Callable | None:
        return self._scheduled_times if self._plan.moments else None

    @property
    def lags(self) -> Callable | None:
        lags = self._plan.lags
        return (lambda: self._parameter_scope().vector(lags)) if lags else None

    @property
    def history(self) -> Callable | None:
        return (lambda t: self.initial_state()) if self._plan.lags else None

    @property
    def rate_bound(self) -> Callable | None:
        known = self._plan.rate_bound or not any(map(drifts, self._plan.rates))
        return self._rate_bound if known else None

    def _packed_for_loops(self) -> Self:
        """The same process with few leaves, unless code of the user's reads them."""
        is_compact = len(self.parameters) <= _MOST_LEAVES
        is_compact |= isinstance(self.parameters, Packed)
        if is_compact or not self._is_all_formulas:
            return self
        other = copy.copy(self)
        object.__setattr__(other, "parameters", Packed(self.parameters))
        return other

    @property
    def _is_all_formulas(self) -> bool:
        """Whether none of its code is the user's."""
        plan = self._plan
        has_code = plan.functions or any(map(callable, (*plan.delays, plan.rate_bound)))
        return self._is_ours and not has_code

    @property
    def _is_ours(self) -> bool:
        return type(self).__module__.startswith("pdmpjax.")

    def _users_calls(self, t: Array, xc: PyTree, xd: PyTree, key: Array) -> list | None:
        if not self._is_ours:
            return None
        plan, scope = self._plan, self._scope(t, xc, xd)
        delays = [scope.call(x, key) for x in plan.delays if callable(x)]
        bound = plan.rate_bound and scope.call(plan.rate_bound)
        return [[*map(scope.scalar, plan.functions)], delays, bound]

    @property
    def _firing_graph(self) -> FiringGraph | None:
        plan, kind = self._plan, type(self)
        is_plain = kind.rates is Network.rates and kind.jump is Network.jump
        if not is_plain or any(f.leaves - _OF_COUNTS for f in plan.rates):
            return None
        return FiringGraph(
            plan.firing.counts,
            _counts_read(plan.rates),
            lambda: self._parameter_scope().one_of(plan.rates),
        )

    @property
    def _flow_graph(self) -> FlowGraph | None:
        plan, kind = self._plan, type(self)
        is_plain = kind.flow is Network.flow and kind.rates is Network.rates
        if not is_plain or plan.functions:
            return None
        terms: list[list[Formula]] = [[] for _ in plan.continuous]
        for entry, term in plan.flow:
            terms[entry].append(term)
        of_flow = tuple(tuple(names(each, "xc")) for each in terms)
        return FlowGraph(of_flow, tuple(names(plan.rates, "xc")))

    def _delay(
        self,
        t: ArrayLike,
        xc: PyTree,
        xd: PyTree,
        channel: ArrayLike,
        key: PRNGKeyArray,
    ) -> Array:
        scope, delays = self._scope(t, xc, xd), self._plan.delays
        fixed = [delay if isinstance(delay, Formula) else ZERO for delay in delays]
        chosen = scope.vector(fixed)[channel]
        for i, delay in enumerate(delays):
            if not isinstance(delay, Formula):
                chosen = jnp.where(channel == i, scope.call(delay, key), chosen)
        return chosen

    def _complete(
        self,
        t: ArrayLike,
        xc: PyTree,
        xd: PyTree,
        channel: ArrayLike,
        key: PRNGKeyArray,
    ) -> tuple:
        return applied(self._plan.completion, xc, xd, channel)

    def _scheduled_times(self) -> Float[Array, " moments"]:
        formulas, just_after = zip(*self._plan.moments, strict=True)
        times = self._parameter_scope().vector(formulas)
        if any(just_after):
            limits = jnp.finfo(times.dtype)
            # Twice what counts as rounding, so that `t > 1` stays apart from `t >= 1`.
            tick = 8 * limits.eps * jnp.abs(times)
            tick = jnp.clip(tick, limits.tiny**0.5, limits.max)
            times = jnp.where(np.array(just_after), times + tick, times)
        return jnp.sort(times) if len(formulas) > 1 else times

    def _rate_bound(self, t: ArrayLike, xc: PyTree, xd: PyTree) -> Any:
        if self._plan.rate_bound is not None:
            return self._scope(t, xc, xd).call(self._plan.rate_bound)
        total = self.rates(t, xc, xd).sum()
        # Leave room for rounding, since the loops add the rates in another order.
        return total * (1 + len(self._plan.rates) * jnp.finfo(total.dtype).eps)

    def _arrays(self, xc: PyTree, xd: PyTree) -> dict[str, Any]:
        return {"xc": xc, "count": xd}

    def _parameter_scope(self) -> Scope:
        return Scope(self.parameters, 0.0, {}, {})

    def _scope(
        self,
        t: ArrayLike,
        xc: PyTree,
        xd: PyTree,
        past: PyTree = None,
        key: PRNGKeyArray | None = None,
    ) -> Scope:
        plan, arrays = self._plan, self._arrays(xc, xd)
        _check_part("xc", arrays["xc"], plan.continuous)
        _check_part("xd", arrays["count"], plan.counts)
        for i, (kind, name) in enumerate(PAST.items() if plan.lags else ()):
            if (now := arrays[kind]) is not None:  # with no past, the state is at rest
                arrays[name] = (
                    past[i].T.ravel() if past else jnp.repeat(now, len(plan.lags), -1)
                )
        return Scope(self.parameters, t, arrays, places_of(plan), key)


@functools.lru_cache(4)  # a run asks several times, and a large network is slow
def _counts_read(rates: tuple[Formula, ...]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(names([rate], "count")) for rate in rates)


class ImportedNetwork(Network):
    """A network that is already laid out."""

    def __init__(self, plan: Plan, parameters: Mapping[str, float]):
        self._plan = plan
        self.parameters = {k: as_leaf(k, v) for k, v in parameters.items()}
        check_amounts(plan, parameters)

    @property
    def _why_negative(self) -> str:
        return (
            "If a kinetic law is the difference of two directions, mark its "
            "reaction as reversible, write it as two, or name it in `continuous`."
        )

    @property
    def _changing_parameters(self) -> dict[str, Any]:
        plan = self._plan
        pairs = zip(
            plan.continuous + plan.counts + plan.values, plan.initial, strict=True
        )
        own = (k for k, x in pairs if x.op == "parameter" and x.value == k)
        return {name: self.parameters[name] for name in own}

    def _with_variable(
        self, xc: PyTree, xd: PyTree, name: str, change: Callable[[Array], Array]
    ) -> tuple[PyTree, PyTree]:
        place = places_of(self._plan)[name]
        old = jnp.asarray(xc if place.op == "xc" else xd.values)
        new = old.at[..., place.value].set(change(old[..., place.value]))
        return (new, xd) if place.op == "xc" else (xc, xd._replace(values=new))


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:8]) + f", ... ({len(names)} in all)" * (len(names) > 8)


def _check_part(name: str, part: PyTree, names: tuple[str, ...]) -> None:
    if isinstance(part, Mapping):
        got = "a dict"
    else:
        got = None if part is None else np.shape(part)
        if (got and got[-1:]) == ((len(names),) if names else None):
            return
    expected = (
        f"have shape ({len(names)},), for {_listed(names)}" if names else "be None"
    )
    raise ValueError(
        f"`{name}` of this network must {expected}; got {got}. Start from "
        "model.initial_state()."
    )


def _whole(scope: Scope, formulas: tuple[Formula, ...]) -> Array:
    # Plain numbers stay out of float32, which holds counts only up to 2**24.
    plain = [round(f.value) if f.op == "number" else 0 for f in formulas]
    counts = jnp.asarray(np.array(plain), int)
    if all(f.op == "number" for f in formulas):
        return counts
    computed = scope.vector([ZERO if f.op == "number" else f for f in formulas])
    return counts + jnp.round(computed).astype(int)
