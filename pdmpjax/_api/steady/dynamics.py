"""What a model does at given states: when it reads the time, and what else it reads."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from pdmpjax._compilers.trace.probes import SWITCHES, TIME, Kind, Prober
from pdmpjax._engine.core.draws import Seed, Stream, key_for
from pdmpjax._engine.core.parts import Parts, Scalar, constant
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.system import Past
from pdmpjax._engine.gradients.hoist import hoist
from pdmpjax._engine.ode.watching.reading import between_jumps, read_method
from pdmpjax._model.solution import Solution

# Newton's method halves its distance to the peak of a Gaussian at each step.
_NEWTON_STEPS = 30
_ONCE = SWITCHES - {Kind.STAIRS} | {Kind.EXPONENT}


def trial_of(problem: Problem) -> Problem:
    """The same process, for trial runs that keep only states and have no derivative."""
    own = {"record": None, "save": None, "is_limit_open": False}
    return dataclasses.replace(constant(hoist(problem)), **own)


def _arguments(
    problem: Problem, xc: PyTree, xd: PyTree
) -> tuple[Parts, Past | None, Parts]:
    """The arguments of `flow` and `rates`. With lags, the past equals the present."""
    signature = problem.signature
    xc, xd = signature.xc.cast(xc), signature.xd.cast(xd)
    past = jax.tree.map(
        lambda x: jnp.stack([x] * (signature.n_lags or 1)), Past(xc, xd)
    )
    return (
        signature.xc.split(xc),
        past if signature.n_lags else None,
        signature.xd.split(xd),
    )


def dynamics(problem: Problem, t: Scalar, xc: PyTree, xd: PyTree) -> dict[str, Array]:
    """The flow, the rates and the boundaries, each as a vector."""
    arguments, methods = _arguments(problem, xc, xd), between_jumps(problem.system)
    none = jnp.zeros(0, t.dtype)
    return {
        name: jnp.hstack([none, *map(jnp.ravel, methods[name](t, *arguments))])
        if name in methods
        else none
        for name in ("flow", "rates", "boundaries")
    }


def jumped(
    problem: Problem,
    name: str,
    t: Scalar,
    state: tuple[PyTree, PyTree],
    index: Array,
    key: Array,
) -> tuple[Any, Any]:
    """The state after the model's method `name`."""
    system, signature = problem.system, problem.signature
    xc, xd = system.state(name, system.apply(name, t, *state, index, key))
    return signature.xc.join(xc), signature.xd.join(xd)


def flat(tree: PyTree, dtype: DTypeLike) -> Array:
    return ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, dtype), tree))[0]


def held(paths: Solution) -> PyTree:
    """The saves, where a path that has ended keeps its last state."""
    assert paths.ts is not None
    reached = jnp.arange(len(paths.ts)) < paths.n_saved[:, None]

    def hold(saved: Array, final: Array) -> Array:
        flags = reached.reshape(*reached.shape, *[1] * (saved.ndim - 2))
        return jnp.where(flags, saved, final[:, None])

    return jax.tree.map(hold, (paths.xc, paths.xd), (paths.xc_final, paths.xd_final))


def first_state(problem: Problem, seed: Seed) -> tuple[Any, Any]:
    return problem.start.draw(problem.system.method, seed)


def delays(problem: Problem, seed: Seed, t: Scalar, xc: PyTree, xd: PyTree) -> Array:
    """The delay of each channel, or an empty array if the model has no delays."""
    if not problem.system.has("delay"):
        return jnp.zeros(0, t.dtype)
    key = key_for(seed, Stream.DELAY, 0)
    channels = jnp.arange(problem.signature.n_channels, dtype=jnp.int32)
    each = jax.vmap(lambda c: problem.system.apply("delay", t, xc, xd, c, key))(
        channels
    )
    return jnp.ravel(each).astype(t.dtype)


def memory(problem: Problem, seed: Seed, t: Scalar, xc: PyTree, xd: PyTree) -> Scalar:
    """The longest lag or delay. A state at rest for less time may still change."""
    system, spans = problem.system, [jnp.zeros(1, t.dtype)]
    if system.has("lags"):
        spans.append(system.times("lags"))
    spans.append(delays(problem, seed, t, xc, xd))
    spans = jnp.hstack(spans)
    return jnp.where(jnp.isfinite(spans), spans, 0).max()


def known_moments(
    problem: Problem, seed: Seed, near: Scalar
) -> Float[Array, " moments"]:
    """The scheduled times and the middles of switches and pulses, among some NaN.

    Each is the root of a probe (see `_compilers/trace/probes.py`) that only the time
    moves.
    """
    system, arguments = problem.system, _arguments(problem, *first_state(problem, seed))
    moments = [near[None]]
    if system.has("scheduled_times"):
        moments.append(system.times("scheduled_times"))
    for name, method in between_jumps(system).items():
        if name != "history":
            moments.append(_roots(functools.partial(_levels, method, arguments), near))
    moments = jnp.hstack(moments)
    return jnp.where(jnp.isfinite(moments), moments, jnp.nan)


def _levels(method: Any, arguments: tuple, t: Scalar) -> Array:
    _, probes = read_method(Prober(_ONCE, tables=False), method, t, *arguments)
    timed = [x.value.ravel().astype(t.dtype) for x in probes if x.marks == TIME]
    return jnp.hstack([jnp.zeros(0, t.dtype), *timed])


def _roots(levels: Any, near: Scalar) -> Array:
    first = levels(near)

    def root(entry: Array) -> Scalar:
        def improve(_: object, t: Scalar) -> Scalar:
            value, slope = jax.jvp(
                lambda t: levels(t)[entry], (t,), (jnp.ones_like(t),)
            )
            return jnp.where(value == 0, t, t - value / slope)

        t = lax.fori_loop(0, _NEWTON_STEPS, improve, near)
        return jnp.where(
            jnp.abs(levels(t)[entry]) <= 0.01 * jnp.abs(first[entry]), t, jnp.nan
        )

    return jax.vmap(root)(jnp.arange(first.size)) if first.size else first
