"""The one walker of traced programs.

A jaxpr is a list of equations, and some of them hold programs of their own: `jit`,
`cond`, `scan`, `while`, checkpoints and custom derivatives. `read` runs a function
equation by equation and enters those too. A `Reader` may change how an equation is
computed, and may take notes of the values that pass, which come back as arrays.

Each value has a mark: the bitwise or of the marks of the inputs that can reach it.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from pdmpjax._compilers.xla import private
from pdmpjax._compilers.xla.lowerings import definition_of
from pdmpjax._compilers.xla.private import CALL_PARAMS, Equation

Marks = list[int]

# The notes of a `while` need a fixed shape. This many turns get a row each, and the
# notes of later turns are added to the last row.
_TURNS_KEPT = 16


class Reader:
    """The hooks of a walk. By default it enters every inner program, changes nothing
    and notes nothing."""

    def enters(self, eqn: Equation, marks: Marks) -> bool:
        """Whether to walk the programs inside `eqn`, dropping any custom derivative."""
        return True

    def apply(self, eqn: Equation, operands: list[ArrayLike], marks: Marks) -> list:
        return private.apply_equation(eqn, operands)

    def notes(
        self, eqn: Equation, operands: list[ArrayLike], results: list, marks: Marks
    ) -> list:
        """The pytrees of arrays to record for `eqn`. A note is zero in a branch that is
        not taken, and gains a leading axis in a loop."""
        return []

    def released(self, values: list) -> tuple[list, list]:
        """Turn the values that `apply` gave into plain arrays, and give any notes too.

        The walk calls this on its results, and on what enters or leaves a branch or a
        loop.
        """
        return values, []


def read(
    reader: Reader, fn: Callable, *args: PyTree, marks: Sequence[int] = ()
) -> tuple:
    """`fn(*args)` and the notes. `marks` has one entry for each of the first `args`."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    inputs = jax.tree.leaves(args)
    results, notes = _walk_apart(reader, program, inputs, leaf_marks(args, marks))
    return jax.tree.structure(shapes).unflatten(map(jnp.asarray, results)), notes


def leaf_marks(args: Sequence, marks: Sequence[int]) -> Marks:
    padded = [*marks, *[0] * (len(args) - len(marks))]
    pairs = zip(args, padded, strict=True)
    return [mark for arg, mark in pairs for _ in jax.tree.leaves(arg)]


def joined(marks: Sequence[int]) -> int:
    return functools.reduce(operator.or_, marks, 0)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in private.jaxprs_in(eqn):
            yield from equations(inner)


def reach(program: Any, marks: Marks) -> Marks:
    """The marks of a program's outputs. A mark may be spurious, but none is missed."""
    jaxpr, _ = private.open_program(program)
    known = _all_marks(jaxpr, marks)
    # An equation with an effect may write to a mutable array that is read later.
    effects = [eqn for eqn in jaxpr.eqns if eqn.effects]
    leaked = joined([mark for eqn in effects for mark in _of(known, eqn.invars)])
    return [mark | leaked for mark in _of(known, jaxpr.outvars)]


def _of(known: dict, variables: Sequence) -> Marks:
    return [0 if private.is_literal(var) else known.get(var, 0) for var in variables]


def _all_marks(jaxpr: Any, marks: Marks) -> dict:
    known = dict(zip(jaxpr.invars, marks, strict=True))
    for eqn in jaxpr.eqns:
        if any(inputs := _of(known, eqn.invars)):
            known.update(zip(eqn.outvars, _through(eqn, inputs), strict=True))
    return known


def _through(eqn: Equation, marks: Marks) -> Marks:
    name = eqn.primitive.name
    if name in CALL_PARAMS:
        return reach(eqn.params[CALL_PARAMS[name]], marks)
    if name == "cond":
        branches = [reach(branch, marks[1:]) for branch in eqn.params["branches"]]
        return [marks[0] | joined(each) for each in zip(*branches, strict=True)]
    if name == "scan":
        loop = _scan_loop(eqn, marks)
        outputs = reach(loop.body, loop.marks)
        return [*loop.marks[loop.carried], *outputs[len(loop.marks[loop.carried]) :]]
    return [joined(marks)] * len(eqn.outvars)


class _Loop(NamedTuple):
    body: Any
    marks: Marks  # of the body's inputs, in any turn
    carried: slice  # the inputs that the body's first outputs replace


def _settled(body: Any, marks: Marks, carried: slice) -> _Loop:
    """The loop with the marks that its inputs have in any turn: a fixed point."""
    while True:
        pairs = zip(marks[carried], reach(body, marks), strict=False)
        new = list(marks)
        new[carried] = [before | after for before, after in pairs]
        if new == marks:
            return _Loop(body, marks, carried)
        marks = new


def _scan_loop(eqn: Equation, marks: Marks) -> _Loop:
    n_fixed, n_carried = private.scan_counts(eqn)
    return _settled(eqn.params["jaxpr"], marks, slice(n_fixed, n_fixed + n_carried))


def _walk(reader: Reader, program: Any, inputs: Sequence, marks: Marks) -> tuple:
    jaxpr, consts = private.open_program(program)
    known, notes = _all_marks(jaxpr, marks), []
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*consts, *inputs], strict=True))

    def value(var: Any) -> Any:
        dtype = getattr(var.aval, "dtype", None)
        if private.is_literal(var):
            return np.asarray(var.val, dtype)
        # JAX may hand on a NumPy constant at the precision of an earlier trace.
        is_stale = getattr(values[var], "dtype", None) == np.float64 != dtype
        return values[var].astype(dtype) if is_stale else values[var]

    for eqn in jaxpr.eqns:
        operands, own = [value(var) for var in eqn.invars], _of(known, eqn.invars)
        enter = _ENTRANCES.get(eqn.primitive.name)
        if enter and reader.enters(eqn, own):
            if enter is not _enter_call:
                operands, found = reader.released(operands)
                notes += found
            results, found = enter(reader, eqn, operands, own)
        else:
            results = reader.apply(eqn, operands, own)
            found = reader.notes(eqn, operands, results, own)
        notes += found
        values.update(zip(eqn.outvars, results, strict=True))
    return [value(var) for var in jaxpr.outvars], notes


def _walk_apart(reader: Reader, program: Any, inputs: Sequence, marks: Marks) -> tuple:
    """`_walk`, with the results released, for a program whose results go to JAX."""
    results, notes = _walk(reader, program, inputs, marks)
    results, more = reader.released(results)
    return results, notes + more


def _zeros(shapes: PyTree, *lead: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((*lead, *x.shape), x.dtype), shapes)


def _walker(reader: Reader, program: Any, marks: Marks) -> Any:
    """A function that walks `program` on a list of inputs. `jit` lets `eval_shape` and
    the call share one trace."""
    return jax.jit(lambda inputs: _walk_apart(reader, program, inputs, marks))


def _enter_call(
    reader: Reader, eqn: Equation, operands: list[ArrayLike], marks: Marks
) -> tuple:
    return _walk(reader, eqn.params[CALL_PARAMS[eqn.primitive.name]], operands, marks)


def _enter_function(
    reader: Reader, eqn: Any, operands: list[ArrayLike], marks: Marks
) -> tuple:
    """For a primitive that is defined by a JAX function, not by a traced program."""
    fn = definition_of(eqn)
    if fn is None:
        results = reader.apply(eqn, operands, marks)
        return results, reader.notes(eqn, operands, results, marks)
    with eqn.ctx.manager:
        program = jax.make_jaxpr(lambda *xs: fn(*xs, **eqn.params))(
            *(jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in eqn.invars)
        )
    return _walk(reader, program, operands, marks)


def _enter_cond(
    reader: Reader, eqn: Equation, operands: list[Array], marks: Marks
) -> tuple:
    index, *inputs = operands
    walkers = [_walker(reader, each, marks[1:]) for each in eqn.params["branches"]]
    shapes = [walker.eval_shape(inputs)[1] for walker in walkers]

    def branch(k: int) -> tuple:
        results, notes = walkers[k](inputs)
        return results, [*_zeros(shapes[:k]), notes, *_zeros(shapes[k + 1 :])]

    branches = [functools.partial(branch, k) for k in range(len(walkers))]
    results, notes = lax.switch(index, branches)
    return results, [note for each in notes for note in each]


def _enter_scan(reader: Reader, eqn: Equation, operands: list, marks: Marks) -> tuple:
    body, marks, carried = _scan_loop(eqn, marks)

    def turn(carry: list[Array], row: list) -> tuple:
        inputs = [*operands[: carried.start], *carry, *row]
        results, notes = _walk_apart(reader, body, inputs, marks)
        return results[: len(carry)], (results[len(carry) :], notes)

    carry, (rows, notes) = lax.scan(
        turn,
        operands[carried],
        operands[carried.stop :],
        length=eqn.params["length"],
        reverse=eqn.params["reverse"],
    )
    return [*carry, *rows], notes


def _enter_while(
    reader: Reader, eqn: Equation, operands: list[ArrayLike], marks: Marks
) -> tuple:
    n_test, n_body = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    loop = _settled(eqn.params["body_jaxpr"], marks[n_test:], slice(n_body, None))
    test_marks = [*marks[:n_test], *loop.marks[loop.carried]]
    test = _walker(reader, eqn.params["cond_jaxpr"], test_marks)
    body = _walker(reader, loop.body, loop.marks)

    def advance(carry: list[Array]) -> tuple:
        carry, in_body = body([*operands[n_test : n_test + n_body], *carry])
        (goes_on,), in_test = test([*operands[:n_test], *carry])
        return goes_on, carry, in_body + in_test

    def turn(state: tuple) -> tuple:
        going, count, old, kept = state
        goes_on, carry, notes = advance(old)
        if jnp.ndim(going):  # under `vmap`, the members that have left stay as they are
            goes_on &= going
            carry = [
                lax.select(
                    lax.broadcast_in_dim(going, a.shape, range(going.ndim)), a, b
                )
                for a, b in zip(carry, old, strict=True)
            ]
        slot = jnp.minimum(count, _TURNS_KEPT - 1)
        kept = jax.tree.map(lambda xs, x: xs.at[slot].set(xs[slot] + x), kept, notes)
        return goes_on, count + 1, carry, kept

    first = operands[n_test + n_body :]
    (goes_on,), at_first = test([*operands[:n_test], *first])
    blank = _zeros(jax.eval_shape(advance, first)[2], _TURNS_KEPT)
    start = goes_on, jnp.int32(0), first, blank
    _, _, results, kept = lax.while_loop(lambda state: jnp.any(state[0]), turn, start)
    return results, at_first + kept


_ENTRANCES: dict[str, Callable] = {
    **dict.fromkeys(CALL_PARAMS, _enter_call),
    **dict.fromkeys(
        ("call_hi_primitive", "custom_linear_solve", "linear_solve"), _enter_function
    ),
    "cond": _enter_cond,
    "scan": _enter_scan,
    "while": _enter_while,
}
CALLS = frozenset(_ENTRANCES)


def depends_on_first(fn: Callable, *args: PyTree) -> bool:
    """Whether `fn` may read its first argument. Only a yes can be wrong."""
    return any(reach(jax.make_jaxpr(fn)(*args), leaf_marks(args, [1])))
