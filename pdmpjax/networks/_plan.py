"""Laying a definition out over the state. The result is static and compares equal."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ._definition import Definition, Event, ReactionStep
from ._formula import (
    ONE,
    ZERO,
    Formula,
    fold,
    make,
    nodes,
    number,
    rebuild,
    substitution,
    variable,
)
from ._lags import lags_in, reading_past
from ._partition import Partition, partition
from ._reactants import allowed_share, flowing_rate, last_amounts
from ._triggers import (
    SwitchTime,
    Watch,
    latched,
    switching_moments,
    watched_switches,
    with_cycles,
    with_instants,
)

# A law like x (x - 1 / V) is zero at one molecule only up to float32's rounding. So a
# law counts as negative only below -_ROUNDING times its value with enough molecules.
_ROUNDING = 1e-5

# An amount counts as zero down to -_SLACK times the amount over which its flow fades
# out (`last_amounts`). So small a deficit is taken for rounding.
_SLACK = 1e-3

_Rewrite = Callable[[Formula], Formula]
# For each channel, the entries of one array that it changes, and by how much.
Changes = tuple[tuple[tuple[int, float], ...], ...]


class Effect(NamedTuple):
    continuous: Changes
    counts: Changes


@dataclasses.dataclass(frozen=True)
class Plan:
    continuous: tuple[str, ...]
    counts: tuple[str, ...]
    values: tuple[str, ...]
    # By variable, in the order of the three fields above.
    initial: tuple[Formula, ...]
    channels: tuple[str, ...]
    rates: tuple[Formula, ...]
    firing: Effect
    completion: Effect
    delays: tuple[Formula | Callable, ...]
    # The terms of the flow, each with the entry of xc that it adds to.
    flow: tuple[tuple[int, Formula], ...]
    observables: tuple[tuple[str, Formula], ...]
    events: tuple[Event, ...]
    moments: tuple[SwitchTime, ...]
    rate_bound: Callable | None
    watches: tuple[Watch, ...] = ()
    phases: tuple[Formula, ...] = ()
    reports: tuple[tuple[str, tuple[tuple[str, Formula], ...]], ...] = ()
    flowing: tuple[str, ...] = ()  # the reactions in the flow
    rounds: bool = False
    lags: tuple[Formula, ...] = ()
    # Pairs of a reaction and a count, where only the user's rate function keeps the
    # reaction from taking the count below zero.
    unguarded: tuple[tuple[str, str], ...] = ()
    # The amounts that a flow or a completion uses up, each with how far below zero
    # still counts as zero.
    used_up: tuple[tuple[Formula, float], ...] = ()
    # For each jump that takes from a continuous species: its law and allowed share.
    limited: tuple[tuple[Formula, Formula], ...] = ()
    system_sizes: tuple[float, ...] = ()

    @functools.cached_property
    def functions(self) -> list[Formula]:
        """The leaves of the laws that call a function of the user's."""
        laws = (*self.rates, *(term for _, term in self.flow))
        own = nodes(law for law in laws if "function" in law.leaves)
        return [node for node in own if node.op == "function"]


def places_of(parts: Plan | Partition) -> dict[str, Formula]:
    """The leaf that reads each variable from the state."""
    kinds = {"xc": parts.continuous, "count": parts.counts, "value": parts.values}
    return {
        name: Formula(kind, value=i)
        for kind, names in kinds.items()
        for i, name in enumerate(names)
    }


def lay_out(
    definition: Definition, continuous: Iterable[str], as_written: bool = False
) -> Plan:
    """Make the `Plan`. With `as_written`, the flow may take amounts below zero."""
    parts = partition(definition, continuous)
    places = places_of(parts)
    place = _placing(places, frozenset(definition.species))
    flow = [(name, place(rate)) for name, rate in definition.derivatives.items()]
    last = {} if as_written else last_amounts(definition)
    for step in parts.flows:
        rate = flowing_rate(step, definition, last)
        flow += [(n, place(make("mul", c, rate))) for n, c in step.changes.items()]
    guarded, moved = last.keys() & set(parts.continuous), {name for name, _ in flow}
    shares = [place(allowed_share(step, guarded, moved)) for step in parts.jumps]
    of_jumps = _placing(places)
    laws = [_guarded(of_jumps(step.rate), step, places) for step in parts.jumps]
    pairs = list(zip(laws, shares, strict=True))
    completing = {name for step in parts.jumps for name in step.later}
    delays = [number(math.inf) if s.delay is None else s.delay for s in parts.jumps]
    is_delayed = any(step.delay is not None for step in parts.jumps)
    events = definition.events
    if any(value.is_random for value in definition.initial.values()):
        # A model with events begins with a jump, in which each path can draw.
        events = events or (Event("start", ZERO),)
    plan = Plan(
        continuous=parts.continuous,
        counts=parts.counts,
        values=parts.values,
        initial=tuple(definition.initial[name] for name in places),
        channels=tuple(step.name for step in parts.jumps),
        rates=tuple(make("mul", *each) for each in pairs),
        firing=_effect([step.changes for step in parts.jumps], places),
        completion=_effect([step.later for step in parts.jumps], places),
        delays=tuple(delays) if is_delayed else (),
        flow=tuple((places[name].value, term) for name, term in flow),
        observables=tuple((n, place(f)) for n, f in definition.observables.items()),
        events=tuple(event.rewritten(place) for event in events),
        moments=tuple(SwitchTime(time, False) for time in definition.breakpoints),
        rate_bound=definition.rate_bound,
        reports=tuple(
            (kind, tuple((n, place(f)) for n, f in each.items()))
            for kind, each in definition.reports.items()
        ),
        flowing=tuple(step.name for step in parts.flows),
        rounds=definition.rounds,
        unguarded=tuple(
            (step.name, name)
            for step in parts.jumps
            if "function" in step.rate.leaves
            for name in _needs(step, places)
        ),
        used_up=tuple(
            (places[name], _SLACK * amount)
            for name, amount in last.items()
            if name in guarded or name in completing
        ),
        limited=tuple((law, share) for law, share in pairs if share != ONE),
        system_sizes=definition.system_sizes,
    )
    return _with_lags(_with_stops(plan))


def _with_lags(plan: Plan) -> Plan:
    others = [*plan.initial, *(f for _, f in plan.observables)]
    for event in plan.events:
        event.rewritten(lambda f: others.append(f) or f)
    lags = lags_in([*plan.rates, *(term for _, term in plan.flow)])
    if lags_in([*others, *(x.gap for x in plan.watches), *plan.phases]) or (
        lags and plan.events
    ):
        raise ValueError(
            "`delay` is supported only in kinetic laws and rate rules, of a model with "
            "no events or random draws. Rewrite the model without it."
        )
    if not lags:
        return plan
    return dataclasses.replace(
        plan,
        rates=tuple(reading_past(rate, lags) for rate in plan.rates),
        flow=tuple((entry, reading_past(term, lags)) for entry, term in plan.flow),
        limited=tuple((reading_past(law, lags), x) for law, x in plan.limited),
        lags=tuple(lags),
    )


def placed(
    formulas: Iterable[Formula], plan: Plan, species: Iterable[str]
) -> list[Formula]:
    """Lay `formulas` out like the plan's own, with the present in place of any past."""
    place = _placing(places_of(plan), frozenset(species))

    def present(node: Formula, args: list[Formula]) -> Formula:
        return args[0] if node.op == "lagged" else rebuild(node, args)

    done: dict[Formula, Formula] = {}
    return [fold(place(f), lambda node: node.args, present, done) for f in formulas]


def _with_stops(plan: Plan) -> Plan:
    """Make a path stop wherever a trigger changes or a law switches with the time."""
    laws = [*plan.rates, *(term for _, term in plan.flow)]
    switches = watched_switches(laws)
    events = [e._replace(trigger=with_instants(e.trigger)) for e in plan.events]
    events = [*events, *(Event("switch", each) for each in switches)]
    triggers, phases = with_cycles([e.trigger for e in events], len(plan.values))
    clock = Formula("value", value=len(plan.values) + len(phases))
    named = [(e.name, trigger) for e, trigger in zip(events, triggers, strict=True)]
    triggers, moments, watches = latched(named, clock)
    # A law reads such a switch from the state, so it is smooth between jumps.
    stored = substitution(
        dict(zip(switches, triggers[len(plan.events) :], strict=True))
    )
    return dataclasses.replace(
        plan,
        rates=tuple(map(stored, plan.rates)),
        flow=tuple((entry, stored(term)) for entry, term in plan.flow),
        events=tuple(
            e._replace(trigger=new) for e, new in zip(events, triggers, strict=True)
        ),
        watches=tuple(watches),
        phases=tuple(phases),
        moments=tuple(
            dict.fromkeys([*plan.moments, *moments, *switching_moments(laws)])
        ),
    )


def _placing(
    places: Mapping[str, Formula], species: frozenset = frozenset()
) -> _Rewrite:
    known: dict[Formula, bool] = {}

    def of_amounts(f: Formula, are_amounts: list[bool]) -> bool:
        if f.op in ("mul", "div") and not f.is_constant:
            pairs = zip(f.args, are_amounts, strict=True)
            return all(is_one or arg.is_constant for arg, is_one in pairs)
        if f.op == "add":
            return all(are_amounts)
        return f.op == "variable" and f.value in species

    def is_amount(f: Formula) -> bool:
        """A species, or sums and products of them, scaled by constants."""
        return fold(f, lambda node: node.args, of_amounts, known)

    def combine(node: Formula, args: list[Formula]) -> Formula:
        if node.op == "power" and is_amount(node.args[0]):
            return make("amount_power", *args)
        if node.op == "choose":
            return _combinations(args[0], node.value)
        return rebuild(node, args)

    done = {variable(name): leaf for name, leaf in places.items()}
    return lambda root: fold(root, lambda node: node.args, combine, done)


def _combinations(amount: Formula, n: int) -> Formula:
    """The ways to pick n molecules: x(x-1).../n! of a count, else x^n/n!."""
    factors = [amount]
    for k in range(1, n):
        # Without the maximum, a count of zero would give a rate of -0.
        fewer = make("maximum", make("sub", amount, number(k)), ZERO)
        left = fewer if amount.op == "count" else amount
        factors.append(make("div", left, number(k + 1)))
    return make("mul", *factors)


def _needs(step: ReactionStep, places: Mapping[str, Formula]) -> dict[str, float]:
    """How many of each count a firing takes."""
    losses = ((name, -x.value) for name, x in step.changes.items() if x.value < 0)
    return {name: n for name, n in losses if places[name].op == "count"}


def _guarded(
    rate: Formula, step: ReactionStep, places: Mapping[str, Formula]
) -> Formula:
    """`rate`, set to zero where a count is too low for the reaction to fire.

    A user's function that is not zero there becomes negative, which fails the path. A
    law that is negative there stays so, and fails the path too: it is asking for the
    reverse reaction.
    """
    factors = nodes([step.rate], lambda f: f.op == "mul")
    enough = {f.args[0].value: f.value for f in factors if f.op == "choose"}
    enough |= {f.value: 1 for f in factors if f.op == "variable"}
    needs = {
        places[name]: number(n)
        for name, n in _needs(step, places).items()
        if n > enough.get(name, 0)
    }
    if not needs:
        return rate
    if "function" in rate.leaves:
        instead = make("neg", make("abs", rate))
    else:
        usual = make("abs", substitution(needs)(rate))
        # A law that is 0 / 0 without its reactants does not count as negative.
        is_negative = make("lt", rate, make("mul", number(-_ROUNDING), usual))
        instead = make("where", is_negative, rate, ZERO)
    lacks = (make("lt", count, n) for count, n in needs.items())
    return make("where", make("or", *lacks), instead, rate)


def _effect(
    rows: Sequence[Mapping[str, Formula]], places: Mapping[str, Formula]
) -> Effect:
    def entries(row: Mapping[str, Formula], kind: str) -> tuple:
        pairs = ((places[name], change.value) for name, change in row.items())
        return tuple((leaf.value, change) for leaf, change in pairs if leaf.op == kind)

    return Effect(*(tuple(entries(row, k) for row in rows) for k in ("xc", "count")))
