"""Deciding which reactions flow and which jump, and where each variable is kept."""

from collections.abc import Iterable
from typing import NamedTuple

from ._definition import Definition, ReactionStep, suggestion
from ._directions import directions


class Partition(NamedTuple):
    flows: list[ReactionStep]
    jumps: list[ReactionStep]
    continuous: tuple[str, ...]
    counts: tuple[str, ...]
    values: tuple[str, ...]  # real numbers that only events change


def partition(definition: Definition, continuous: Iterable[str]) -> Partition:
    marked = _marks(definition, continuous)
    flows, jumps = [], []
    for step in definition.steps:
        if step.name in marked and step.delay is not None:
            raise ValueError(
                f"Reaction {step.name!r} has a delay, so it cannot be continuous. Take "
                "it out of `continuous`."
            )
        implied = step.delay is None and step.changes and step.changes.keys() <= marked
        if step.name in marked or implied:
            flows.append(step)
        else:
            jumps += as_jumps(step, definition)
    moving = marked.union(definition.derivatives, *(step.changes for step in flows))
    still = [name for name in definition.initial if name not in moving]
    counts = tuple(name for name in still if name in definition.counted)
    whole = set(counts)
    for step in jumps:
        if problem := why_no_jump(step, whole):
            raise ValueError(problem)
    return Partition(
        flows,
        jumps,
        tuple(name for name in definition.initial if name in moving),
        counts,
        tuple(name for name in still if name not in whole),
    )


def as_jumps(step: ReactionStep, definition: Definition) -> list[ReactionStep]:
    """Split a net rate into its directions. One that cannot be split stays as it is."""
    return (step.is_net and directions(step, definition.parameters)) or [step]


def _marks(definition: Definition, continuous: Iterable[str]) -> set[str]:
    if isinstance(continuous, str) and continuous == "all":
        return {
            *definition.species,
            *(x.name for x in definition.steps if x.delay is None),
        }
    if isinstance(continuous, str) or not isinstance(continuous, Iterable):
        raise TypeError(
            "`continuous` must be 'all' or a list of names of species and reactions, "
            f"like ['P']; got {continuous!r}."
        )
    marked = list(continuous)
    known = {*definition.species, *(step.name for step in definition.steps)}
    for name in marked:
        if not isinstance(name, str) or name not in known:
            raise ValueError(
                f"`continuous` holds {name!r}, which names no species or reaction."
                + suggestion(name, known)
            )
    return set(marked)


def why_no_jump(step: ReactionStep, counts: set[str]) -> str | None:
    own = step.name.removesuffix(" (reverse)")
    if step.is_net:
        return (
            f"Reaction {own!r} is reversible, and its net rate law cannot be split "
            "into those of its two directions. Write it as two irreversible reactions, "
            f"or pass continuous=[{own!r}]. If its law is never negative, set "
            'reversible="false".'
        )
    for name, change in (*step.changes.items(), *step.later.items()):
        if change.op != "number":
            return (
                f"Reaction {own!r} has a variable stoichiometry for {name!r}, "
                "which is not supported in a jump. Make it constant, or pass "
                f"continuous=[{own!r}]."
            )
        if name in counts and not (change.value % 1 == 0 and abs(change.value) < 2**31):
            return (
                f"Reaction {own!r} changes the count of {name!r} by "
                f"{change.value:g}. Make its stoichiometry a whole number below 2**31, "
                f"or pass continuous=[{name!r}]."
            )
    return None
