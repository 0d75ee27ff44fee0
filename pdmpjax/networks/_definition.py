"""A network as its author states it, whether in Python or in SBML."""

import dataclasses
import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ._formula import Formula


class ReactionStep(NamedTuple):
    """A reaction. It makes `changes` when it fires and `later` after its delay."""

    name: str
    rate: Formula
    changes: Mapping[str, Formula]
    delay: Formula | Callable | None = None
    later: Mapping[str, Formula] = {}
    is_net: bool = False  # the rate may be forward minus backward


class Assignment(NamedTuple):
    """Sets a variable to `value` times `scale`, which turns it into an amount."""

    target: str
    value: Formula
    scale: Formula


class Event(NamedTuple):
    name: str
    trigger: Formula
    assignments: tuple[Assignment, ...] = ()
    priority: Formula | None = None
    initial_value: bool = True
    persistent: bool = True
    uses_trigger_values: bool = True
    delay: Formula | None = None

    def rewritten(self, rewrite: Callable[[Formula], Formula]) -> "Event":
        return self._replace(
            trigger=rewrite(self.trigger),
            priority=self.priority and rewrite(self.priority),
            delay=self.delay and rewrite(self.delay),
            assignments=tuple(
                Assignment(target, rewrite(value), rewrite(scale))
                for target, value, scale in self.assignments
            ),
        )


@dataclasses.dataclass(frozen=True)
class Definition:
    parameters: Mapping[str, Any]
    # The initial value of each variable, in terms of the parameters.
    initial: Mapping[str, Formula]
    species: tuple[str, ...]
    # The variables that are whole numbers unless they are marked as continuous.
    counted: frozenset[str]
    steps: tuple[ReactionStep, ...]
    observables: Mapping[str, Formula]
    derivatives: Mapping[str, Formula] = dataclasses.field(default_factory=dict)
    events: tuple[Event, ...] = ()
    breakpoints: tuple[Formula, ...] = ()
    rate_bound: Callable | None = None
    # Other forms of the observables, by the name that `Network.in_units` takes.
    reports: Mapping[str, Mapping[str, Formula]] = dataclasses.field(
        default_factory=dict
    )
    # SBML's conversion factors: the amount of each species in one unit of extent.
    conversions: Mapping[str, float] = dataclasses.field(default_factory=dict)
    rounds: bool = False  # initial counts need not be whole
    # The distinct numbers of molecules in one unit of a file's amounts.
    system_sizes: tuple[float, ...] = ()


def suggestion(name: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
