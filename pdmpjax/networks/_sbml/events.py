"""SBML's events, as boundaries and scheduled jumps.

The state remembers what each trigger last was and which events wait to be executed.
Each forced jump executes at most one, and a boundary stays due while any are left.
A model is not told `t0`, so each path begins with a forced jump that reads the time.
That jump also draws the initial values that are random.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from pdmpjax import Status
from pdmpjax.networks._compute.scope import Scope
from pdmpjax.networks._formula import ZERO, Formula, make, number
from pdmpjax.networks._network import ImportedNetwork
from pdmpjax.networks._plan import Plan, places_of

from . import queues
from .queues import Queue

# The stages of one jump that may draw, each from a key of its own.
_AT_START, _BEFORE, _CHOOSING, _EXECUTING, _AFTER = range(5)


class _Write(NamedTuple):
    """A variable's new value, and the formula that it came from."""

    target: str
    formula: Formula
    value: Float[Array, ""]
    applies: Bool[Array, ""]


class EventState(NamedTuple):
    """The `xd` of a model with events. Only `counts` is public."""

    counts: Int[Array, "*paths discrete"] | None
    # In order: the variables that only events change, the whole part of each phase, and
    # the last scheduled time.
    values: Float[Array, "*paths values"]
    sides: Bool[Array, "*paths watches"] | None
    triggers: Bool[Array, "*paths events"]
    waiting: Int[Array, "*paths events"]
    # The value of each assignment when its event was triggered.
    saved: Float[Array, "*paths assignments"] | None
    # A boundary cannot fire twice in a row, so two take turns.
    turn: Bool[Array, "*paths"]
    started: Bool[Array, "*paths"]
    queues: tuple[Queue, ...] = ()  # one for each event with a delay


class NetworkWithEvents(ImportedNetwork):
    # Without this, equinox would generate one from the fields.
    def __init__(self, plan: Plan, parameters: Mapping[str, float]):
        super().__init__(plan, parameters)

    def initial_state(self) -> tuple[Any, EventState]:
        plan, (xc, counts) = self._plan, super().initial_state()
        scope = self._parameter_scope()
        held = plan.initial[len(plan.continuous) + len(plan.counts) :]
        n_assignments = sum(len(event.assignments) for event in plan.events)
        # A lone event is executed in the state that triggered it, so nothing is saved.
        saves = n_assignments and len(plan.events) > 1
        before = np.array([event.initial_value for event in plan.events])
        xd = EventState(
            counts=counts,
            values=scope.vector([*held, *[ZERO] * len(plan.phases), ZERO]),
            sides=None,
            triggers=jnp.asarray(before),
            waiting=jnp.zeros(len(before), jnp.int32),
            saved=jnp.zeros(n_assignments, scope.dtype) if saves else None,
            turn=jnp.array(False),
            started=jnp.array(False),
            queues=tuple(
                queues.empty(len(plan.events[i].assignments), scope.dtype)
                for i in self._delayed
            ),
        )
        return xc, self._read_afresh(0.0, xc, xd)

    def jump(
        self,
        t: ArrayLike,
        xc: PyTree,
        xd: PyTree,
        channel: ArrayLike,
        key: PRNGKeyArray,
    ) -> tuple[Any, EventState]:
        xc, counts = super().jump(t, xc, xd.counts, channel, key)
        return xc, xd._replace(counts=counts)

    def boundaries(
        self, t: ArrayLike, xc: PyTree, xd: EventState
    ) -> Float[Array, " entries"]:
        """The crossings of phases and watches, and then two entries that execute
        events. The lowest entry fires first, so triggers are read after every
        crossing."""
        plan, scope, entries = self._plan, self._scope(t, xc, xd), []
        if plan.phases:
            phases, whole = _rounded(scope.vector(plan.phases)), xd.values[self._slots]
            entries += [whole + 1 - phases, _nudged(phases - whole, 1)]
        if xd.sides is not None:
            gap = self._gaps(scope)
            entries.append(jnp.where(xd.sides, jnp.inf, -gap))
            entries.append(jnp.where(xd.sides, gap, jnp.inf))
        busy = ((self._triggers(t, xc, xd) != xd.triggers) | (xd.waiting > 0)).any()
        busy |= ~xd.started | self._are_due(t, xd).any()
        turns = jnp.where(busy & jnp.array([xd.turn, ~xd.turn]), -1.0, 1.0)
        return jnp.concatenate([*entries, turns])

    def boundary_jump(
        self, t: ArrayLike, xc: PyTree, xd: EventState, index: Any, key: PRNGKeyArray
    ) -> tuple[Any, EventState]:
        n_crossings = 2 * (len(self._plan.phases) + len(self._plan.watches))
        advanced = self._advance(t, *self._started(t, xc, xd, key), key)
        if n_crossings == 0:
            return advanced
        crossed = xc, self._cross(t, xc, xd, index)
        return _select(xd.started & (index < n_crossings), crossed, advanced)

    @property
    def scheduled_jump(self) -> Callable | None:
        return self._scheduled_jump if self._plan.moments else None

    def _scheduled_jump(
        self,
        t: ArrayLike,
        xc: PyTree,
        xd: EventState,
        index: ArrayLike,
        key: PRNGKeyArray,
    ) -> tuple[Any, EventState]:
        if self._drawn:  # a jump that is scheduled for the start may come first
            xc, xd = self._started(t, xc, xd, key)
        # Moments that differ only by rounding count as one, so that priorities decide.
        times = self._scheduled_times()
        last = times[index] + 4 * jnp.finfo(times.dtype).eps * jnp.abs(times[index])
        now = jnp.where(times <= last, times, -jnp.inf).max()
        return self._advance(t, xc, _at_time(xd, now), key)

    def _arrays(self, xc: PyTree, xd: PyTree) -> dict[str, Any]:
        if not isinstance(xd, EventState):
            raise TypeError(
                "`xd` of a model with events also records their triggers. Start from "
                "model.initial_state(), and change it with xd._replace(counts=...)."
            )
        return {"xc": xc, "count": xd.counts, "value": xd.values, "side": xd.sides}

    @property
    def _remedies(self) -> dict[Status, str]:
        plan, causes = self._plan, []
        if self._delayed:
            causes.append(
                "An event also fails like this if its delay is negative, or if over "
                f"{queues.SIZE} of its firings are under way."
            )
        values = [x.value for event in plan.events for x in event.assignments]
        values += [event.delay or ZERO for event in plan.events]
        if self._drawn or any(value.is_random for value in values):
            causes.append(
                "A random draw fails like this if its arguments describe no "
                "distribution, if it makes a count negative, or if its truncation is "
                "beyond float32 and needs float64."
            )
        text = " ".join(causes)
        return super()._remedies | ({Status.JUMP_NOT_FINITE: text} if text else {})

    @property
    def _drawn(self) -> dict[str, Formula]:
        """The initial values that are random."""
        pairs = zip(places_of(self._plan), self._plan.initial, strict=True)
        return {name: value for name, value in pairs if value.is_random}

    @property
    def _draws_its_start(self) -> bool:
        return bool(self._drawn)

    def _started(
        self, t: ArrayLike, xc: PyTree, xd: EventState, key: PRNGKeyArray
    ) -> tuple[Any, EventState]:
        """The state after what a path does once, as it begins."""
        first = xc, xd
        if drawn := self._drawn:
            scope = self._scope(t, xc, xd, key=jax.random.fold_in(key, _AT_START))
            writes = [
                _Write(name, value, scope.scalar(value), jnp.array(True))
                for name, value in drawn.items()
            ]
            first = self._written(xc, xd, writes)
        fresh = first[0], self._read_afresh(t, *first)
        xc, xd = _select(xd.started, (xc, xd), fresh)
        return xc, xd._replace(started=jnp.array(True))

    @property
    def _delayed(self) -> list[int]:
        return [i for i, event in enumerate(self._plan.events) if event.delay]

    def _are_due(self, t: ArrayLike, xd: EventState) -> Bool[Array, " events"]:
        times = dict(zip(self._delayed, map(queues.next_time, xd.queues), strict=True))
        events = range(len(self._plan.events))
        return jnp.array([i in times and t >= times[i] for i in events])

    def _queued(
        self, scope: Scope, xd: EventState, rose: Array, stays: Array
    ) -> tuple[Queue, ...]:
        def updated(i: int, queue: Queue) -> Queue:
            event = self._plan.events[i]
            values = [
                x.value if event.uses_trigger_values else ZERO
                for x in event.assignments
            ]
            row = scope.vector([event.delay or ZERO, *values])
            return queues.cleared(
                queues.pushed(queue, scope.t, row, rose[i]), ~stays[i]
            )

        return tuple(map(updated, self._delayed, xd.queues))

    def _triggers(
        self, t: ArrayLike, xc: PyTree, xd: EventState
    ) -> Bool[Array, " events"]:
        triggers = [event.trigger for event in self._plan.events]
        return self._scope(t, xc, xd).vector(triggers) != 0

    def _gaps(self, scope: Scope) -> Float[Array, " watches"]:
        gaps, is_strict = zip(*self._plan.watches, strict=True)
        return _nudged(scope.vector(gaps), np.where(is_strict, -1, 1))

    @property
    def _slots(self) -> slice:
        """Where `values` has the whole part of each phase."""
        return slice(len(self._plan.values), -1)

    def _read_afresh(self, t: ArrayLike, xc: PyTree, xd: EventState) -> EventState:
        """Set the time, phases and sides that the triggers read, as a path begins."""
        plan, xd = self._plan, _at_time(xd, t)
        # One at a time, since a phase may read the whole part of an earlier one.
        for slot, phase in enumerate(plan.phases, len(plan.values)):
            whole = jnp.floor(self._scope(t, xc, xd).scalar(phase))
            xd = xd._replace(values=xd.values.at[slot].set(whole))
        if not plan.watches:
            return xd
        return xd._replace(sides=self._gaps(self._scope(t, xc, xd)) > 0)

    def _cross(
        self, t: ArrayLike, xc: PyTree, xd: EventState, index: ArrayLike
    ) -> EventState:
        """Record a crossing by its index, as a new test could round the other way."""
        n, m = len(self._plan.phases), len(self._plan.watches)
        if n:
            old = xd.values[self._slots]
            new = jnp.floor(self._scope(t, xc, xd).vector(self._plan.phases))
            whole = jnp.where(index == np.arange(n), jnp.maximum(new, old + 1), old)
            whole = jnp.where(
                index - n == np.arange(n), jnp.minimum(new, old - 1), whole
            )
            xd = xd._replace(values=xd.values.at[self._slots].set(whole))
        if xd.sides is None:
            return xd
        watch = index - 2 * n - np.arange(m)
        return xd._replace(sides=xd.sides ^ ((watch == 0) | (watch == m)))

    def _advance(
        self, t: ArrayLike, xc: PyTree, xd: EventState, key: PRNGKeyArray
    ) -> tuple[Any, EventState]:
        xd = self._notice(t, xc, xd, jax.random.fold_in(key, _BEFORE))
        chosen = self._next_event(t, xc, xd, key)
        xc, xd = self._execute(t, xc, xd, chosen, jax.random.fold_in(key, _EXECUTING))
        left = tuple(
            queues.popped(queue, chosen[i])
            for i, queue in zip(self._delayed, xd.queues, strict=True)
        )
        waiting = jnp.maximum(xd.waiting - chosen, 0)
        xd = xd._replace(waiting=waiting, turn=~xd.turn, queues=left)
        # Noticing at once saves a jump, unless crossings have to be recorded first.
        if self._plan.phases or self._plan.watches:
            return xc, xd
        return xc, self._notice(t, xc, xd, jax.random.fold_in(key, _AFTER))

    def _notice(
        self, t: ArrayLike, xc: PyTree, xd: EventState, key: PRNGKeyArray
    ) -> EventState:
        """Queue events whose triggers have become true, and drop those that lapsed."""
        events, now = self._plan.events, self._triggers(t, xc, xd)
        rose = now & ~xd.triggers
        stays = now | np.array([event.persistent for event in events])
        waits = stays & np.array([event.delay is None for event in events])
        xd = xd._replace(
            triggers=now,
            waiting=jnp.where(waits, xd.waiting + rose, 0),
            queues=self._queued(self._scope(t, xc, xd, key=key), xd, rose, stays),
        )
        if xd.saved is None:
            return xd
        scope, saved = self._scope(t, xc, xd, key=key), []
        for i, event in enumerate(events):
            for assignment in event.assignments:
                old, new = xd.saved[len(saved)], scope.scalar(assignment.value)
                # Only one value is saved, so a different second one fails the path.
                if event.uses_trigger_values:
                    new = jnp.where((xd.waiting[i] > 1) & (new != old), jnp.nan, new)
                saved.append(jnp.where(rose[i], new, old))
        return xd._replace(saved=jnp.array(saved))

    def _next_event(
        self, t: ArrayLike, xc: PyTree, xd: EventState, key: PRNGKeyArray
    ) -> Bool[Array, " events"]:
        """Flag the ready event that goes next: the highest priority, with ties broken
        at random. Events without a priority follow, in the order of the file."""
        events, ready = self._plan.events, (xd.waiting > 0) | self._are_due(t, xd)
        if len(events) == 1:
            return ready
        rank = -np.arange(len(events), dtype=np.float32)
        ranked = np.array([event.priority is not None for event in events])
        if ranked.any():
            formulas = [event.priority or number(-np.inf) for event in events]
            scope = self._scope(t, xc, xd, key=jax.random.fold_in(key, _CHOOSING))
            priority = scope.vector(formulas)
            ready &= ~(priority < jnp.where(ready, priority, -jnp.inf).max())
            rank = jnp.where(ranked, 1 + jax.random.uniform(key, rank.shape), rank)
        first = jnp.argmax(jnp.where(ready, rank, -jnp.inf))
        return ready & (np.arange(len(events)) == first)

    def _execute(
        self,
        t: ArrayLike,
        xc: PyTree,
        xd: EventState,
        chosen: Bool[Array, " events"],
        key: PRNGKeyArray,
    ) -> tuple[Any, EventState]:
        scope, writes = self._scope(t, xc, xd, key=key), []
        events = enumerate(self._plan.events)
        assignments = [(i, e, each) for i, e in events for each in e.assignments]
        for slot, (i, event, (target, formula, scale)) in enumerate(assignments):
            if event.delay and event.uses_trigger_values:
                queue = xd.queues[self._delayed.index(i)]
                index = [x.target for x in event.assignments].index(target)
                value = queues.next_value(queue, index) * scope.scalar(scale)
            elif xd.saved is not None and event.uses_trigger_values:
                value = xd.saved[slot] * scope.scalar(scale)
            else:
                value = scope.scalar(formula) * scope.scalar(scale)
            writes.append(_Write(target, make("mul", formula, scale), value, chosen[i]))
        return self._written(xc, xd, writes)

    def _written(
        self, xc: PyTree, xd: EventState, writes: list[_Write]
    ) -> tuple[Any, EventState]:
        places, fits = places_of(self._plan), jnp.array(True)
        arrays = {
            kind: jnp.asarray(x)
            for kind, x in self._arrays(xc, xd).items()
            if x is not None
        }
        for target, formula, value, applies in writes:
            kind, entry = places[target].op, places[target].value
            old = arrays[kind]
            if kind == "count":
                largest = float(jnp.iinfo(old.dtype).max)
                least = -0.5 if formula.is_random else -largest
                fits &= ~applies | ((least < value) & (value < largest))
                value = _as_count(formula, value)
            new = jnp.where(applies, jnp.asarray(value).astype(old.dtype), old[entry])
            arrays[kind] = old.at[entry].set(new)
        # An integer has no NaN with which to fail the path.
        values = jnp.where(fits, arrays["value"], jnp.nan)
        return arrays.get("xc"), xd._replace(counts=arrays.get("count"), values=values)


def _at_time(xd: EventState, t: ArrayLike) -> EventState:
    """Set the time that triggers read. A NaN there is failing the path, so it stays."""
    t = jnp.where(jnp.isnan(xd.values[-1]), jnp.nan, t).astype(xd.values.dtype)
    return xd._replace(values=xd.values.at[-1].set(t))


def _select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other
    )


def _rounded(x: Array) -> Array:
    """Keeps XLA from merging the arithmetic before and after, which changes ties."""
    largest = jnp.finfo(x.dtype).max
    return jnp.clip(x, -largest, largest)


def _nudged(x: Array, sign: Any) -> Array:
    """Move `x` slightly towards `sign`, so that an exact zero falls on that side."""
    return _rounded(x) + jnp.asarray(sign, x.dtype) * jnp.finfo(x.dtype).tiny ** 0.5


def _as_count(formula: Formula, value: Array) -> ArrayLike:
    return round(formula.value) if formula.op == "number" else jnp.round(value)
