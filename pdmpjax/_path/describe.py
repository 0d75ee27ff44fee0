"""Tracing a model once, to learn its shapes and which features it uses."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model.pdmp import PDMP, defines
from .dependence import depends_on_first
from .draws import Stream, key_for
from .parts import Layout, is_float
from .start import Start
from .system import Past, Signature, System

# Each scalar of xc is unrolled into every stage, so beyond this compiling gets slow.
_MOST_UNROLLED = 12

# A method on the left is of no use without the one on the right.
_NEEDS = (
    ("rates", "jump"),
    ("jump", "rates"),
    ("boundary_jump", "boundaries"),
    ("scheduled_jump", "scheduled_times"),
    ("delay", "complete"),
    ("complete", "delay"),
    ("delay", "rates"),
    ("lags", "history"),
)


def describe(model: PDMP, start: Start) -> Signature:
    xc, xd = start.draw(model, (jnp.uint32(0), jnp.uint32(0)))
    dtype = _working_dtype(xc)
    xc = jax.tree.map(lambda leaf: leaf.astype(dtype), xc)
    signature = Signature(Layout.of(xc, _MOST_UNROLLED), Layout.of(xd), dtype)
    _check_methods(model, signature)
    system = System(model, signature)
    t = jnp.zeros((), dtype)
    state = signature.xc.split(xc), signature.xd.split(xd)

    def count(name: str) -> int:
        return system.times(name).size if system.has(name) else 0

    n_lags, past = count("lags"), None
    if system.has("lags") and not n_lags:
        raise ValueError("`lags` must return at least one lag.")
    if n_lags:
        past = jax.tree.map(lambda x: jnp.stack([x] * n_lags), Past(xc, xd))

    def watched(t: Any) -> tuple:
        edges = (
            system.boundaries(t, *state) if system.has("boundaries") else t[None][:0]
        )
        return system.rates(t, *state, past), edges if edges.size else None

    channels, edges = jax.eval_shape(watched, t)
    frozen = signature.xc.size == 0 and not n_lags
    return dataclasses.replace(
        signature,
        has_free_tracers=_has_free_tracers(system, start, t, state, past),
        n_channels=sum(part.size for part in channels),
        n_boundaries=0 if edges is None else edges.size,
        n_scheduled=count("scheduled_times"),
        n_lags=n_lags,
        is_constant=frozen and not depends_on_first(watched, t),
    )


def _has_free_tracers(system: System, *args: Any) -> bool:
    """Call each method once, which also checks what it returns."""

    def call_all(system: System, start: Start, t: Any, state: tuple, past: Any) -> list:
        seed = (jnp.uint32(0), jnp.uint32(0))
        firing = jnp.int32(0), key_for(seed, Stream.JUMP, 0)
        results = [start.draw(system.model, seed), system.flow(t, *state, past)]
        results.append(system.rates(t, *state, past))
        for name in ("jump", "boundary_jump", "scheduled_jump", "complete"):
            if system.has(name):
                results.append(system.jump(name, t, *state, *firing))
        others = {"boundaries": (), "ends": (), "delay": firing, "exact_flow": (t,)}
        for name, rest in others.items():
            if system.has(name):
                results.append(system.call(name, t, *state, *rest))
        results += [
            system.times(n) for n in ("scheduled_times", "lags") if system.has(n)
        ]
        if past is not None:
            results.append(system.initial_history(t))
        return results

    traced = eqx.filter_make_jaxpr(call_all)(system, *args)[0]
    return any(isinstance(value, jax.core.Tracer) for value in traced.consts)


def _working_dtype(xc: Any) -> np.dtype:
    """The precision of `xc0` where it states one, else JAX's default."""
    stated = [x.dtype for x in jax.tree.leaves(xc) if is_float(x) and not x.weak_type]
    return jnp.result_type(*stated) if stated else jnp.result_type(float)


def _check_methods(model: PDMP, signature: Signature) -> None:
    name = type(model).__name__
    for given, needed in _NEEDS:
        if defines(model, given) and not defines(model, needed):
            raise TypeError(f"{name} defines `{given}`, so it must define `{needed}`.")
    if signature.xc.size and not defines(model, "flow"):
        raise TypeError(
            f"{name} must define `flow`, since xc0 is not None. A state that changes "
            "only at jumps belongs in xd0."
        )
    causes = ("rates", "boundaries", "scheduled_times", "lags")
    if not any(defines(model, cause) for cause in causes):
        raise TypeError(f"{name} must define `rates` and `jump`.")
