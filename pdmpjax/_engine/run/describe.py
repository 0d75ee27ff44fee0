"""Tracing a model once, to learn its shapes and which features it uses."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from pdmpjax._compilers.trace import walk
from pdmpjax._compilers.trace.guarded import needs_valid_states
from pdmpjax._compilers.trace.plain import Plain
from pdmpjax._compilers.trace.probes import STATE, UNREADABLE, Kind, Prober, Vanishing
from pdmpjax._compilers.trace.walk import depends_on_first
from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._engine.core.draws import Seed
from pdmpjax._engine.core.events import possible_jumps
from pdmpjax._engine.core.initial import Start
from pdmpjax._engine.core.parts import Layout, is_float
from pdmpjax._engine.core.system import JUMP_METHODS, Past, Signature, System
from pdmpjax._engine.features import FEATURES
from pdmpjax._engine.ode.watching.reading import between_jumps, read_method
from pdmpjax._model import mistakes
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import PerPath, for_path, is_per_path
from pdmpjax._model.structure import Structured

# The largest xc that is carried as separate scalars. Each scalar is unrolled into every
# stage, so with more, compiling gets slow.
_MOST_UNROLLED = 12
# A model with more equations than this is long, and its solver's stages become a loop.
# A long model is slow to compile and hardly feels the loop, whereas the loop would slow
# a small model down.
_LONG = 500


def describe(model: PDMP, start: Start) -> Signature:
    mistakes.check_callable(model)
    xc, xd = start.draw(functools.partial(getattr, model), _any_seed())
    dtype = _working_dtype(xc)
    xc = jax.tree.map(lambda leaf: leaf.astype(dtype), xc)
    signature = Signature(Layout.of(xc, _MOST_UNROLLED), Layout.of(xd), dtype)
    mistakes.check_complete(model, has_xc=signature.xc.size > 0)
    system = System(model, signature)

    def count(name: str) -> int:
        return system.times(name).size if system.has(name) else 0

    if system.has("lags") and not count("lags"):
        raise ValueError("`lags` must return at least one lag.")
    signature = dataclasses.replace(
        signature, n_lags=count("lags"), n_scheduled=count("scheduled_times")
    )
    system = System(model, signature)
    t, _, _, *past = example_arguments(signature)["rates"]
    state = signature.xc.split(xc), signature.xd.split(xd)

    def watched(t: Array) -> tuple:
        edges = system.boundaries(t, *state) if system.has("boundaries") else None
        return system.rates(t, *state, *past), edges

    channels, edges = jax.eval_shape(watched, t)
    reads_time = depends_on_first(
        lambda t: (watched(t), system.flow(t, *state, *past)), t
    )
    ends_drifts = system.has("ends") and depends_on_first(
        lambda at: system.call("ends", *at, state[1]), (t, state[0])
    )
    signature = dataclasses.replace(
        signature,
        ends_drifts=ends_drifts,
        n_channels=sum(part.size for part in channels),
        n_boundaries=0 if edges is None else edges.size,
        is_constant=not (signature.xc.size or signature.n_lags or reads_time),
        **_reading(system, t, *state, *past),
        has_free_tracers=_has_free_tracers(System(model, signature), start),
    )
    system = System(model, signature)
    used = tuple(feature for feature in FEATURES if feature.used_by(system))
    return dataclasses.replace(signature, features=used)


def with_functionals(system: System) -> Signature:
    """The signature of a system that has been given its `functionals`."""
    system = for_path(system, 0)
    signature, functionals = system.signature, system.functionals or {}
    t, xc, xd, *past = example_arguments(signature)["rates"]
    layouts = []
    for name in sorted(functionals):
        value = functionals[name](t, xc, xd)
        leaves = jax.tree.leaves(value)
        is_real = all(eqx.is_array_like(x) and not jnp.iscomplexobj(x) for x in leaves)
        if not (is_real and sum(map(jnp.size, leaves))):
            raise TypeError(
                "`integrate` and `highest` must return real numbers, in an array or a "
                f"pytree of them; got {eqx.tree_pformat(value)}."
            )
        value = jax.tree.map(lambda x: jnp.asarray(x, signature.dtype), value)
        layouts.append((name, Layout.of(value)))
    signature = dataclasses.replace(signature, functionals=tuple(layouts))
    system = dataclasses.replace(system, signature=signature)
    xc, xd = signature.xc.split(xc), signature.xd.split(xd)
    drifts = depends_on_first(lambda at: system.integrands(at[0], at[1], xd), (t, xc))
    return dataclasses.replace(
        signature,
        **_reading(system, t, xc, xd, *past),
        functionals_drift=drifts,
        is_constant=signature.is_constant and not drifts,
        features=tuple(feature for feature in FEATURES if feature.used_by(system)),
    )


def _reading(
    system: System, t: Array, xc: PyTree, xd: PyTree, past: Past | None = None
) -> dict:
    """The fields of a `Signature` that come from reading the model's jaxprs."""
    probes, unreadable, is_checking, length = set(), set(), False, 0
    regular = set()
    for name, method in between_jumps(system).items():
        jaxpr = jax.make_jaxpr(method)(t, xc, past, xd).jaxpr
        is_checking |= needs_valid_states(jaxpr)
        length += sum(1 for _ in walk.equations(jaxpr))
        reader = Prober(frozenset(Kind))
        read = functools.partial(read_method, reader, method, past=past, xd=xd)
        found = {(name, x.kind, x.marks) for x in jax.eval_shape(read, t, xc)[1]}
        if any(kind is Kind.BRANCH for _, kind, _ in found):
            near = functools.partial(read_method, Vanishing(), method, past=past, xd=xd)
            regular |= set() if jax.eval_shape(near, t, xc)[1] else {name}
        if _has_slope(read, t, xc):
            probes |= found
        else:
            probes |= {(name, Kind.OPAQUE, STATE)} if found else set()
            unreadable.add(name)
    jumps = possible_jumps(system, lambda _: any_key())
    for kind, jump in jumps.items() if system.signature.xc.size else ():
        if not _has_slope(
            lambda x, j=jump: walk.read(Plain(), j, t, x, xd, jnp.int32(0)), xc
        ):
            unreadable.add(JUMP_METHODS[kind])
    return {
        "probes": frozenset(probes),
        "regular": frozenset(regular),
        "unreadable": frozenset(unreadable),
        "needs_valid_states": is_checking,
        "is_long": length > _LONG,
    }


def _has_slope(fn: Callable, *point: PyTree) -> bool:
    jax.eval_shape(fn, *point)  # a mistake in the model is raised as it is
    try:
        jax.eval_shape(lambda *at: jax.jvp(fn, at, at), *point)
    except Exception:  # each primitive without a derivative raises its own kind
        return False
    return True


def warn_of_opaque(signature: Signature, model: PDMP, names: tuple[str, ...]) -> None:
    opaque = {name for name, kind, _ in signature.probes if kind in UNREADABLE}
    if found := [mistakes.method_name(model, x) for x in names if x in opaque]:
        warnings.warn(
            f"{' and '.join(found)} calls code that cannot be read, such as a "
            "callback or an unusual primitive. A short pulse in it could be stepped "
            "over: give the method a `dtmax` of about that pulse's width, as in "
            "method=px.CHV(dtmax=0.1).",
            stacklevel=2,
        )


def _any_seed() -> Seed:
    return jnp.uint32(0), jnp.uint32(0)


def any_key() -> PRNGKeyArray:
    """A key for a trace that only asks for shapes. Making it compiles nothing."""
    words: Any = np.zeros(2, np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def example_arguments(signature: Signature) -> dict[str, tuple]:
    """Arguments of the right shapes for each method that a run may call."""

    def zeros(shapes: PyTree, *lead: int) -> PyTree:
        own = jax.tree.map(lambda x: np.zeros((*lead, *x.shape), x.dtype), shapes)
        return jax.device_put(own)

    t, index = jax.device_put((np.zeros((), signature.dtype), np.int32(0)))
    shapes = signature.xc.shapes, signature.xd.shapes
    state = (t, *zeros(shapes))
    past = (Past(*zeros(shapes, signature.n_lags)),) if signature.n_lags else ()
    firing = (*state, index, any_key())
    return {
        **dict.fromkeys(("initial_state", "scheduled_times", "lags"), ()),
        **dict.fromkeys(("boundaries", "ends", "rate_bound"), state),
        **dict.fromkeys((*JUMP_METHODS.values(), "delay"), firing),
        **dict.fromkeys(("flow", "rates"), state + past),
        "exact_flow": (*state, t),
        "history": (t,),
    }


def methods_in_use(system: System, start: Start, examples: dict) -> dict[str, tuple]:
    """The entries of `examples` whose methods this run calls."""
    unused = {
        "initial_state": not start.from_model,
        "flow": not system.signature.xc.size,
    }
    return {
        name: args
        for name, args in examples.items()
        if system.has(name) and not unused.get(name)
    }


def program(
    system: System, start: Start, examples: dict, use_chv: Callable | None = None
) -> list:
    """A call of each of the user's functions that a path depends on."""
    system, start = for_path((system, start), 0)
    results: list = [start.draw(system.method, _any_seed())]
    for name, args in methods_in_use(system, start, examples).items():
        results.append(system.apply(name, *args))
    return [*results, use_chv and use_chv(examples["ends"][2])]


def users_program(
    system: System, start: Start, examples: dict, use_chv: Callable | None = None
) -> list:
    """As `program`, without a network's formulas. They are slow to trace, and JAX
    already tells one network's formulas from another's."""
    model, (t, xc, xd, _, key) = for_path(system.model, 0), examples["jump"]
    calls = (
        model._users_calls(t, xc, xd, key) if isinstance(model, Structured) else None
    )
    if calls is None:
        return program(system, start, examples, use_chv)
    first = (
        None
        if start.from_model
        else for_path(start, 0).draw(system.method, _any_seed())
    )
    return [calls, first, use_chv and use_chv(xd)]


def code_of(system: System, start: Start, method: Any) -> tuple:
    """The arguments of `program`, without what compiled code does not depend on."""

    def one_row(node: Any) -> Any:
        def row(x: Any) -> Any:
            is_rows = isinstance(node, PerPath) and eqx.is_array(x)
            return jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype) if is_rows else x

        return jax.tree.map(row, node)

    own = system, start._replace(pause=None)
    rows = jax.tree.map(one_row, own, is_leaf=is_per_path)
    return *rows, _example_shapes(system.signature), getattr(method, "use_chv", None)


@functools.lru_cache(16)
def _example_shapes(signature: Signature) -> dict[str, tuple]:
    return jax.eval_shape(lambda: example_arguments(signature))


def _has_free_tracers(system: System, start: Start) -> bool:
    examples = example_arguments(system.signature)
    return is_tracer(eqx.filter_make_jaxpr(program)(system, start, examples)[0].consts)


def _working_dtype(xc: PyTree) -> np.dtype:
    """The precision of `xc0` where it states one, else JAX's default."""
    stated = [x.dtype for x in jax.tree.leaves(xc) if is_float(x) and not x.weak_type]
    return jnp.result_type(*stated) if stated else jnp.result_type(float)
