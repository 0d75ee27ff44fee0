"""The probes of a model (see `_compilers/trace/probes.py`) at a point of a path."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from pdmpjax._compilers.trace.probes import STATE, TIME, Kind, Probe
from pdmpjax._compilers.trace.walk import Reader, read
from pdmpjax._engine.core.parts import Parts, Scalar
from pdmpjax._engine.core.path import History
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.system import Past, System

T = TypeVar("T")


def between_jumps(system: System) -> dict[str, Callable]:
    """The methods that steps must follow, as functions of (t, xc, past, xd)."""
    signature = system.signature

    def call(name: str, reads_past: bool) -> Callable:
        def method(t: Scalar, xc: Parts, past: Past | None, xd: Parts) -> PyTree:
            value = system.call(
                name, t, xc, xd, *([past] if past and reads_past else [])
            )
            return system.as_parts(name, value)

        return method

    def history(t: Scalar, *_: object) -> PyTree:
        return jax.vmap(system.initial_history)(t - system.times("lags"))

    def functionals(t: Scalar, xc: Parts, past: Past | None, xd: Parts) -> Parts:
        return (system.integrands(t, xc, xd),)

    methods = {
        "flow": signature.xc.size and call("flow", True),
        "rates": system.has("rates") and call("rates", True),
        "boundaries": system.has("boundaries") and call("boundaries", False),
        "history": signature.n_lags and history,
        "functionals": signature.functionals and functionals,
    }
    return {name: method for name, method in methods.items() if method}


def at_both_ends(
    problem: Problem, measure: Callable[..., T], start: tuple, end: tuple
) -> tuple[T, T]:
    """`measure` at both ends of a step. For a long model it is compiled only once."""
    if not problem.signature.is_long:
        return measure(*start), measure(*end)
    both = jax.tree.map(lambda *ends: jnp.stack(ends), start, end)
    found = lax.map(lambda at: measure(*at), both)
    return jax.tree.map(lambda x: x[0], found), jax.tree.map(lambda x: x[1], found)


def read_method(
    reader: Reader, method: Callable, t: Scalar, xc: Parts, past: Past | None, xd: Parts
) -> tuple[Any, list[Probe]]:
    return read(reader, method, t, xc, past, xd, marks=(TIME, STATE, STATE))


def watched(problem: Problem, kinds: frozenset[Kind]) -> list[str]:
    """The methods that have probes of these kinds, and matter to the solver."""
    names = {name for name, kind, _ in problem.signature.probes if kind in kinds}
    if not (problem.method._has_varying_rate or problem.derivative.is_taken):
        names -= {"rates"}  # thinning reads the rates only at its candidates
    return sorted(names)


def probes_at(
    reader: Reader, problem: Problem, path: Any, names: list[str], t: Scalar, xc: Parts
) -> list[Probe]:
    methods, past, probes = between_jumps(problem.system), path.past(problem, t), []
    for name in names:
        at = t
        # The history is not read, and need not be defined, after the start.
        if name == "history":
            origin = path.ask_one(History, lambda each: each.origin_time())
            end = origin + problem.system.times("lags").max()
            at = jnp.where(t <= end, t, end)
        probes += read_method(reader, methods[name], at, xc, past, path.xd)[1]
    return probes or [
        Probe(jnp.ones_like(t), Kind.KINK, 0)
    ]  # so that there is an entry
