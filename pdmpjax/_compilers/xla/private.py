"""Every use of a dependency's private or semi-private parts."""

import contextlib
import itertools
import os
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax._src import config, core
from jax._src import mesh as mesh_module
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Primitive,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.extend.random import threefry_prng_impl
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

# One operation of a jaxpr.
Equation = core.JaxprEqn
# The primitives that only call a program, and the param that holds that program.
CALL_PARAMS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "composite": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "eval_jaxpr": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Reduce over every enclosing `vmap`, so that `lax.cond` still skips work."""
    return eqxi.unvmap_any(flag)


def sum_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """Add up over every enclosing `vmap`. Native code adds up over its lanes."""
    return _sum_p.bind(count)


_sum_p = Primitive("pdmpjax_sum")
_sum_p.def_impl(lambda x: x)
_sum_p.def_abstract_eval(lambda aval: aval)
batching.primitive_batchers[_sum_p] = lambda xs, _: (
    _sum_p.bind(xs[0].sum(dtype=xs[0].dtype)),
    None,
)
mlir.register_lowering(_sum_p, lambda _, x: [x])


def is_tracer(tree: PyTree) -> bool:
    """Whether any leaf is being transformed by JAX."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def revived(key: Any) -> PRNGKeyArray:
    """The key with JAX's own generator, where it has been through a pickle.

    Such a key holds a copy of its generator, which `jax.random.poisson` refuses. After
    one use, even by `key_data`, JAX's caches hand that copy to other keys too.
    """
    own = key.dtype._impl
    if own is threefry_prng_impl or own != threefry_prng_impl or is_tracer(key):
        return key
    return jax.random.wrap_key_data(key._base_array, impl="threefry2x32")


def alias_key_modules() -> None:
    """A pickled key names modules that jax 0.10.1 still has in one."""
    if whole := sys.modules.get("jax._src.prng"):
        for part in ("prng", "rbg", "threefry2x32"):
            sys.modules.setdefault(f"jax._src.random.{part}", whole)


def is_traced(tree: PyTree) -> bool:
    """Whether the caller is inside `jit`, or `tree` is being transformed."""
    return is_tracer(tree) or is_tracer(_probe_p.bind(np.int32(0)))


def is_transforming() -> bool:
    """Whether any transformation is under way, so that a closure could hold a
    tracer."""
    return not core.trace_state_clean()


def outside_transformations() -> contextlib.AbstractContextManager:
    """A context that leaves all of JAX's transformations, as a new thread would. No
    tracer may be used inside."""
    return core.eval_context()


def as_jax_array(value: Any) -> Array:
    """As `jnp.asarray`, but outside `jit` it compiles no program for each shape."""
    return jnp.asarray(value) if is_traced(value) else jax.device_put(value)


def settings_of_thread() -> list[tuple[Callable, Any]]:
    """Each of JAX's context managers that is in force here, with its value."""
    states = config.config_states.values()
    return [(x, x.value) for x in states if x.value != x.get_global()]


@contextlib.contextmanager
def set_mesh(own: PyTree) -> Iterator[None]:
    """As `jax.set_mesh`, which is refused under `jax.grad`."""
    if own is None and jax.sharding.get_abstract_mesh().empty:
        yield  # so that a run with no mesh relies on nothing private
        return
    home: Any = mesh_module if hasattr(mesh_module, "device_context") else config
    meshes = home.abstract_mesh_context_manager, home.device_context
    new = (own.abstract_mesh, own) if own else (config.config_ext.unset,) * 2
    before = [mesh.swap_local(x) for mesh, x in zip(meshes, new, strict=True)]
    try:
        yield
    finally:
        for mesh, old in zip(meshes, before, strict=True):
            mesh.set_local(old)


def known_value(array: Any) -> Any:
    """The array's value, or None if it is only known when `jit` runs."""
    return array.to_concrete_value() if is_tracer(array) else array


def is_literal(var: Any) -> bool:
    return isinstance(var, Literal)


def is_program(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def open_program(program: Any) -> tuple[Any, Sequence]:
    """The jaxpr and the constants of a program, whether it is closed or not."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def conversions_in(program: Any) -> list[weakref.ref]:
    """Weak references to the constants that may be JAX's 32-bit copies of arrays."""
    arrays = (x for x in program.consts if isinstance(x, np.ndarray))
    return [weakref.ref(x) for x in arrays if x.itemsize < 8]


def forget_conversions(conversions: list[weakref.ref]) -> bool:
    """Make JAX read the arrays behind these copies again. True if it had kept any.

    JAX keeps its float32 copy of a float64 array while any program holds the copy, so a
    new trace would miss a change in place. A copy that has died with the latest trace
    was fresh. For a live copy, the callback of JAX's weak reference evicts it.
    """
    alive = [copy for each in conversions if (copy := each()) is not None]
    references = [x for copy in alive for x in weakref.getweakrefs(copy)]
    kept = [x for x in references if x.__callback__ is not None]
    for reference in kept:
        reference.__callback__(reference)
    return bool(kept)


def has_users_rule(eqn: Equation) -> bool:
    """Whether it calls a function with a custom derivative that is not JAX's own."""
    if eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return False
    source = open_program(eqn.params["call_jaxpr"])[0].debug_info.func_src_info
    return _JAX_FOLDER not in (source or "")


def run_jaxpr(jaxpr: Any, consts: Sequence, inputs: Sequence) -> list:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, list(consts)))(*inputs)


def jaxprs_in(eqn: Equation) -> list:
    return list(jaxprs_in_params(eqn.params))


def scan_counts(eqn: Equation) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many are carried."""
    if "ft_in" in eqn.params:  # jax 0.12
        constants, carried, _ = eqn.params["ft_in"].unpack()
        return len(constants), len(carried)
    return eqn.params["num_consts"], eqn.params["num_carry"]


def apply_equation(eqn: Equation, operands: Sequence) -> list[Array]:
    """Evaluate one equation of a jaxpr, as `jax.core.eval_jaxpr` does."""
    params = eqn.primitive.get_bind_params(eqn.params)
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **params)
    return results if eqn.primitive.multiple_results else [results]


def is_from_subscript(eqn: Equation) -> bool:
    """Whether `x[i]` made this equation. `x.at[i].get(mode="clip")` makes the same."""
    frames = getattr(eqn.source_info.traceback, "frames", ())
    return any("getitem" in frame.function_name for frame in frames)


def is_unguarded_write(eqn: Equation) -> bool:
    """Whether `x.at[i]` made this equation, in a function that passes no `mode`.

    With `mode="drop"` the equation is the same, so only the caller's code can tell.
    JAX's own functions, such as `bincount`, drop entries on purpose.
    """
    traceback = eqn.source_info.traceback
    codes: Any = traceback.raw_frames()[0] if traceback else ()
    for callee, caller in itertools.pairwise(codes):
        if callee.co_qualname.startswith("_IndexUpdateRef."):
            keywords = (x for x in caller.co_consts if isinstance(x, tuple))
            is_jax = caller.co_filename.startswith(_JAX_FOLDER)
            return not (is_jax or any("mode" in each for each in keywords))
    return False


def identity_primitive(name: str) -> Primitive:
    """The identity on any number of arrays."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def on_nonzero(values: Sequence) -> list:
        real = iter(primitive.bind(*(x for x in values if type(x) is not ad.Zero)))
        return [x if type(x) is ad.Zero else next(real) for x in values]

    def transpose(cotangents: Sequence, *inputs: PyTree) -> list:
        pairs = zip(on_nonzero(cotangents), inputs, strict=True)
        return [ct if ad.is_undefined_primal(x) else None for ct, x in pairs]

    primitive.def_impl(lambda *xs: xs)
    primitive.def_abstract_eval(lambda *avals: avals)
    ad.primitive_jvps[primitive] = lambda xs, dxs: (
        primitive.bind(*xs),
        on_nonzero(dxs),
    )
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = lambda xs, axes: (
        primitive.bind(*xs),
        axes,
    )
    mlir.register_lowering(primitive, lambda _, *xs: xs)
    return primitive


# `is_traced` binds this primitive, which gives a tracer inside `jit` and costs far less
# than any of JAX's own operations.
_probe_p = identity_primitive("pdmpjax_probe")


def linear_map(
    forward: Callable,
    backward: Callable,
    fixed: Sequence,
    inputs: Sequence,
    like: Sequence,
) -> list[Array]:
    """`forward(fixed, inputs)`, whose transpose is `backward(fixed, cotangents)`.

    Both work on lists of arrays, and the outputs are shaped as `like`. This gives a
    function its own forward and reverse mode at once, which `custom_vjp` does not.
    """
    avals = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like)
    return _linear_p.bind(
        *fixed, *inputs, forward=forward, backward=backward, n=len(fixed), avals=avals
    )


def _apply_linear(*args: PyTree, forward: Callable, n: int, **_: object) -> list[Array]:
    return forward(list(args[:n]), list(args[n:]))


def _transpose_linear(
    cts: Sequence, *args: PyTree, backward: Callable, n: int, **_: object
) -> list:
    results = backward(list(args[:n]), [ad.instantiate_zeros(ct) for ct in cts])
    pairs = zip(results, args[n:], strict=True)
    return [None] * n + [ct if ad.is_undefined_primal(x) else None for ct, x in pairs]


def _batch_linear(
    args: Sequence,
    axes: Sequence,
    *,
    forward: Callable,
    backward: Callable,
    n: int,
    avals: tuple,
) -> tuple:
    pairs = list(zip(args, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    args = [
        jnp.broadcast_to(x, (size, *x.shape))
        if axis is None
        else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    ]

    def in_turn(fn: Callable) -> Callable:
        return lambda *lists: jax.lax.map(lambda each: fn(*each), lists)

    like = [jax.ShapeDtypeStruct((size, *a.shape), a.dtype) for a in avals]
    results = linear_map(in_turn(forward), in_turn(backward), args[:n], args[n:], like)
    return results, [0] * len(results)


_linear_p = Primitive("pdmpjax_linear_map")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply_linear)
_linear_p.def_abstract_eval(lambda *_, avals, **__: avals)
ad.primitive_transposes[_linear_p] = _transpose_linear
batching.primitive_batchers[_linear_p] = _batch_linear
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply_linear))
