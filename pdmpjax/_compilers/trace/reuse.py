"""Knowing a user's function by the program that it traces to.

JAX finds compiled code by the function object, which is wrong in two ways. The same
object may read a constant that has changed since, and a `lambda` in a loop is a new
object for the same program. A digest of the program and its constants avoids both.
"""

import enum
import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from pdmpjax._compilers.xla import caches
from pdmpjax._compilers.xla.private import (
    apply_equation,
    conversions_in,
    forget_conversions,
    has_users_rule,
    is_literal,
    is_program,
    is_tracer,
    open_program,
)
from pdmpjax._compilers.xla.settings import traced_in_this_verb

from .walk import equations

F = TypeVar("F")

# How many functions `reused` remembers. Each one keeps its closure alive, and one that
# is forgotten must compile again.
_MOST_KEPT = 64
# A new program is traced this many times, to notice random draws made outside JAX. A
# fair coin from NumPy escapes notice once in 128 times. More traces would slow the
# first call of a long model.
_TRACES = 8
_COMPARABLE = type(None), int, str, enum.Enum, np.dtype
# These types of JAX hold nothing of the user's, so their `repr` identifies them.
_TOLD_BY_THEIR_TEXT = frozenset(
    "AbstractMesh FlatTree Mesh NamedSharding PRNGImpl UnspecifiedValue".split()  # noqa: SIM905
)
_seen: dict[tuple, Any] = {}


class Digest(NamedTuple):
    text: str
    # A callback, a custom derivative's rule or a traced constant cannot be compared.
    is_whole: bool


def digest_of(fn: Callable, *args: PyTree) -> Digest:
    """The digest of the program of `fn(*args)`. Arrays in `args` count by their shapes
    and dtypes, not by their values."""
    arrays, rest = eqx.partition(args, _is_array)

    def trace() -> tuple[Digest, list]:
        def numbers(arrays: PyTree) -> PyTree:  # new, or JAX would remember its trace
            return eqx.filter(fn(*eqx.combine(arrays, rest)), eqx.is_array_like)

        program, shapes = jax.make_jaxpr(numbers, return_shape=True)(arrays)
        digest, is_whole = hashlib.sha256(), True
        for part in _contents([program, _leaf_names(shapes), _custom_rules(program)]):
            is_whole &= part is not None
            digest.update(b"?" if part is None else b"%d " % len(part) + part)
        return Digest(digest.hexdigest(), is_whole), conversions_in(program)

    digest, conversions = trace()
    return trace()[0] if forget_conversions(conversions) else digest


def _custom_rules(program: Any) -> list:
    """The programs of the user's own derivative rules, which JAX traces only when a
    derivative is taken."""

    def rule_of(eqn: Any) -> Any:
        def pulled_back(*operands: Array) -> Any:
            n_closed = eqn.params["num_consts"]
            results, pull = eqx.filter_vjp(
                lambda free: apply_equation(eqn, [*operands[:n_closed], *free]),
                operands[n_closed:],
            )
            return pull(eqx.filter(results, eqx.is_inexact_array))

        shapes = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in eqn.invars)
        try:
            return jax.make_jaxpr(pulled_back)(*shapes)
        except Exception:  # A rule that JAX cannot trace is in no compiled code either.
            return None

    return [rule_of(eqn) for eqn in equations(program.jaxpr) if has_users_rule(eqn)]


def refresh(name: str, fn: Callable, *args: PyTree) -> bool:
    """Let go of compiled code if `fn(*args)` now traces to another program than before.

    Returns whether code was dropped. JAX cannot drop one function's code, so all goes.

    Args:
        name: What the user calls the code that `fn` runs.
        fn: A function of the library, which gets the user's objects among `args`. Two
            calls of the same compiled code may differ only in the values of arrays.
    """
    leaves, structure = jax.tree.flatten(args)
    kinds = (_kind(x) if _is_array(x) else (type(x), x) for x in leaves)
    key = fn, structure, *kinds, jnp.result_type(float)
    if key in traced_in_this_verb():
        return False
    earlier = caches.digests.get(key)
    try:
        digest = digest_of(fn, *args)
    except Exception:  # The arguments may be of shapes that an earlier program had.
        if caches.digests.pop(key, None) is None:
            raise
        jax.clear_caches()
        return True
    shapes = [_shape(x) if _is_array(x) else x for x in leaves]
    again = functools.partial(refresh, name, fn, *structure.unflatten(shapes))
    traced_in_this_verb()[key] = again
    if digest == earlier:
        return False
    if any(digest_of(fn, *args) != digest for _ in range(_TRACES - 1)):
        raise ValueError(
            f"{name} is another program each time that JAX traces it, as after a draw "
            "from numpy.random or `random`. That draw would be the same in every jump "
            "and path. Use jax.random with a `key`, or draw the number beforehand."
        )
    caches.digests[key] = digest
    if earlier is not None:
        jax.clear_caches()
    return earlier is not None


def reused(name: str, fn: F, use: Callable[..., Any], *inputs: PyTree) -> F:
    """`fn`, or an earlier function that gives the same program in `use(fn, *inputs)`.

    Either way, no code is left that was compiled from other constants.
    """
    code = getattr(fn, "__code__", None)
    is_kept = any(fn is each for each in list(_seen.values()))
    if code is not None and not hasattr(fn, "__self__") and not is_kept:
        digest = digest_of(use, fn, *inputs)
        if digest.is_whole:
            earlier = _seen.pop((code, digest), fn)
            if earlier is not fn and digest_of(use, earlier, *inputs) == digest:
                fn = earlier
            _seen[code, digest] = fn
        if len(_seen) > _MOST_KEPT:
            del _seen[next(iter(_seen))]
    if refresh(name, use, fn, *inputs):
        refresh(name, use, fn, *inputs)  # raises the error of a trace that failed
    return fn


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _kind(array: Any) -> tuple:
    return array.shape, array.dtype, getattr(array, "weak_type", False)


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    shape, dtype, is_weak = _kind(array)
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak)


_text_of = functools.lru_cache(256)(str)  # JAX is slow to print a shape


def _leaf_names(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _contents(value: Any) -> Iterator[bytes | None]:
    """All that decides a result, with None for what cannot be compared."""
    if is_program(value):
        jaxpr, consts = open_program(value)
        numbers: dict = {}

        def named(variables: list) -> Iterator[bytes | None]:
            for x in variables:
                number = "" if is_literal(x) else numbers.setdefault(x, len(numbers))
                yield f"{number} {_text_of(x.aval)}".encode()
                yield from _contents(x.val) if is_literal(x) else ()

        yield from named([*jaxpr.constvars, *jaxpr.invars])
        yield from _contents(list(consts))
        for eqn in jaxpr.eqns:
            yield eqn.primitive.name.encode()
            yield from named([*eqn.invars, *eqn.outvars])
            yield from _contents(list(eqn.params.values()))
        yield from named(jaxpr.outvars)
    elif isinstance(value, _COMPARABLE):
        yield repr(value).encode()
    elif type(value).__name__ in _TOLD_BY_THEIR_TEXT:
        yield re.sub("0x[0-9a-f]+", "", repr(value)).encode()  # alike in every process
    elif isinstance(value, list | tuple):
        yield b"%d" % len(value)
        for each in value:
            yield from _contents(each)
    elif eqx.is_array_like(value) and not is_tracer(value):
        is_key = jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()  # pyright: ignore[reportArgumentType]
    else:
        yield None
