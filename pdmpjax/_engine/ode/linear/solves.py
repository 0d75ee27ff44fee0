"""Solving with the matrix I - gamma h J of an implicit step.

The unknowns are parts: a few scalars, or one flat array.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float, PyTree

from pdmpjax._compilers.xla.backend import has_cheap_branches
from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._compilers.xla.sums import entry
from pdmpjax._engine.core.parts import Count, Parts, add_up, all_finite, any_of
from pdmpjax._engine.core.problem import Problem
from pdmpjax._model.structure import Structured

from . import sparse

Linear = Callable[[Parts], Parts]

# More unknowns than this form one array. As scalars they would be slow to compile.
_MOST_SCALARS = 5
# A larger system is solved without forming its Jacobian.
MOST_DENSE = 128


class Solves(NamedTuple):
    chord: Linear  # with J from the start of the step
    exact: Callable[[Linear, Parts], Parts]  # with J given, for derivatives


def packing(like: PyTree) -> tuple[Callable[[Any], Parts], Callable[[Parts], Any]]:
    """Two functions: from a pytree shaped as `like` to the unknowns, and back."""
    leaves, structure = jax.tree.flatten(like)
    if len(leaves) <= _MOST_SCALARS and not any(x.ndim for x in leaves):
        return lambda tree: tuple(jax.tree.leaves(tree)), structure.unflatten
    unravel = ravel_pytree(like)[1]
    return lambda tree: (ravel_pytree(tree)[0],), lambda parts: unravel(*parts)


def for_each(solve: Linear, sides: list[Parts]) -> list[Parts]:
    """Solve for each right-hand side. Large systems share one copy of the code, which
    is slow to compile."""
    if not sides[0][0].ndim:
        return list(map(solve, sides))
    (solved,) = lax.map(solve, (jnp.stack([b for (b,) in sides]),))
    return [(x,) for x in solved]


def planned_for(problem: Problem, n_unknowns: int) -> sparse.Elimination | None:
    """A sparse elimination, if the model says which continuous variables its flow and
    its rates read. Otherwise None."""
    if (
        problem.derivative.is_taken
        or not has_cheap_branches()
        or n_unknowns <= _MOST_SCALARS
    ):
        return None
    model = problem.system.model
    graph = model._flow_graph if isinstance(model, Structured) else None
    return graph and _planned(graph.of_flow, graph.of_rates, n_unknowns)


@functools.lru_cache(4)
def _planned(of_flow: tuple, of_rates: tuple, n: int) -> sparse.Elimination | None:
    pattern = np.eye(n, dtype=bool)
    for row, columns in enumerate(of_flow):
        pattern[row, list(columns)] = True
    # Any slope may be divided by the total rate, and read the time, which follows xc.
    pattern[:, [*of_rates, len(of_flow)]] = True
    return sparse.plan(pattern)


def solves_for(
    matrix: Linear, sizes: Parts, secant: Linear, planned: sparse.Elimination | None
) -> Solves:
    """Choose a dense, sparse or matrix-free solve with `matrix`. `secant` approximates
    `matrix` on small vectors, by a difference and not a derivative."""
    if sizes[0].size > MOST_DENSE and planned is None:
        return _matrix_free(matrix, *sizes)
    inverted = _dense if sizes[0].ndim else _of_scalars
    if planned is None:
        chord = inverted(sizes, matrix, functools.partial(_mended, sizes, secant))
    else:
        chord = _sparse(planned, sizes, matrix, secant)
    # Sizes of zero mislead the choice of pivots. That only costs `chord` a rejected
    # step, but would spoil a derivative. So for `exact`, each size is raised to what
    # the step will bring to that component.
    pairs = zip(sizes, lax.stop_gradient(chord(sizes)), strict=True)
    reached = tuple(jnp.fmax(size, jnp.abs(more)) for size, more in pairs)
    return Solves(chord, lambda exact, b: inverted(reached, exact, lambda x: x)(b))


def _mended(sizes: Parts, secant: Linear, entries: PyTree) -> PyTree:
    """`_or_differences` for a dense matrix, given as an array or as rows of scalars."""
    unravel = ravel_pytree(sizes)[1]

    def differences(steps: Array) -> Array:
        column = lambda x: ravel_pytree(secant(unravel(x)))[0]  # noqa: E731
        return (jax.vmap(column, out_axes=1)(jnp.diag(steps)) / steps).ravel()

    return _or_differences(sizes, entries, differences)


def _or_differences(sizes: Parts, entries: PyTree, differences: Callable) -> PyTree:
    """Replace the `entries` that are not finite by finite differences. An example is
    the derivative of 1 / (1 + exp(x)) once exp overflows."""

    def with_differences() -> PyTree:
        flat = ravel_pytree(sizes)[0]
        limits = jnp.finfo(flat.dtype)
        steps = jnp.maximum(float(limits.eps) ** 0.5 * flat, float(limits.tiny) ** 0.5)
        own, shaped = ravel_pytree(entries)
        mended = jnp.where(jnp.isfinite(own), own, differences(steps))
        return lax.stop_gradient(shaped(mended))

    are_numbers = [jnp.isfinite(x).all() for x in jax.tree.leaves(entries)]
    is_broken = all_finite(sizes) & any_of(~x for x in are_numbers)
    return if_any(is_broken, with_differences, lambda: entries)


def _sparse(
    planned: sparse.Elimination, sizes: Parts, matrix: Linear, secant: Linear
) -> Linear:
    def entries_of(linear: Linear, lengths: Array) -> Array:
        return sparse.entries_of(planned, lambda x: linear((x,))[0], lengths)

    entries = entries_of(matrix, jnp.ones_like(*sizes))
    entries = _or_differences(sizes, entries, functools.partial(entries_of, secant))
    solve = sparse.factorised(planned, entries)
    return lambda b: (solve(*b),)


def _unit(row: Array) -> Array:
    """The factor that scales a row to its own size. Without it, pivoting would mix the
    rounding errors of large components into small ones."""
    return 1 / jnp.maximum(row, float(jnp.finfo(row.dtype).tiny) ** 0.5)


def _dense(sizes: Parts, matrix: Linear, mend: Callable) -> Linear:
    entries = jax.jacfwd(lambda x: matrix((x,))[0])(jnp.zeros_like(*sizes))
    entries = mend(lax.stop_gradient(entries))
    units = _unit(jnp.abs(entries) @ sizes[0])
    inverted = inverse(entries * units[:, None])
    return lambda b: (inverted @ (b[0] * units),)


def _of_scalars(sizes: Parts, matrix: Linear, mend: Callable) -> Linear:
    def dot(row: Any, x: Any) -> Array:
        return add_up(map(jnp.multiply, row, x))

    n, one = len(sizes), jnp.ones_like(sizes[0])
    columns = [matrix(tuple(one * (i == j) for i in range(n))) for j in range(n)]
    rows = mend(list(zip(*lax.stop_gradient(columns), strict=True)))
    units = [_unit(dot(map(jnp.abs, row), sizes)) for row in rows]
    scaled = [[x * unit for x in row] for row, unit in zip(rows, units, strict=True)]
    inverted = inverse_of_scalars(scaled)

    def solve(b: Parts) -> Parts:
        own = list(map(jnp.multiply, b, units))
        return tuple(dot(row, own) for row in inverted)

    return solve


def _matrix_free(matrix: Linear, like: Array) -> Solves:
    """GMRES, preconditioned by the three diagonals that three products reveal.

    Those diagonals hold all of a one-dimensional stencil, except at its ends.
    """
    position = jnp.arange(like.size)
    combs = (position % 3 == jnp.arange(3)[:, None]).astype(like.dtype)
    (products,) = jax.vmap(matrix)((combs,))
    lower, diagonal, upper = (
        products[(position + k) % 3, position] for k in (-1, 0, 1)
    )
    lower, upper = lower.at[0].set(0), upper.at[-1].set(0)

    tridiagonal_solve = cyclic_reduction(lower, diagonal, upper)

    def precondition(b: Parts) -> Parts:
        return (tridiagonal_solve(*b),)

    def solve(matrix: Linear, b: Parts, tolerance: float) -> Parts:
        settings: Any = {"restart": 20, "maxiter": 10, "solve_method": "incremental"}
        both = lambda x: precondition(matrix(x))  # noqa: E731
        return gmres(both, precondition(b), tol=tolerance, **settings)[0]

    fine = float(jnp.finfo(like.dtype).eps) ** 0.6
    return Solves(lambda b: solve(matrix, b, 1e-3), lambda a, b: solve(a, b, fine))


Rows = list[list[Float[Array, ""]]]


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse; on a CPU by Gauss-Jordan elimination in place, across the lanes.

    LAPACK starts threads of its own that fight the library's, and a batch of its calls
    can hang the process.
    """
    if not has_cheap_branches():
        return jnp.linalg.inv(matrix)
    n = len(matrix)
    index = np.arange(n, dtype=np.int32)

    def clear(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Column k makes way for a column of the inverse. Rows stay where they are."""
        table, turns = state  # the turn in which each row was the pivot's
        column = lax.dynamic_index_in_dim(table, k, 1, False)
        best = jnp.argmax(jnp.where(turns < n, -1, jnp.abs(column))).astype(np.int32)
        row = jnp.where(index == k, 1, entry(table, best)) / entry(column, best)
        shares = jnp.where(index == best, 1, -column)
        is_kept = (index != best)[:, None] & (index != k)
        table = jnp.where(is_kept, table, 0) + shares[:, None] * row
        return table, jnp.where(index == best, k, turns)

    start = matrix, jnp.full(n, n, np.int32)
    table, turns = lax.fori_loop(np.int32(0), np.int32(n), clear, start)
    return table[jnp.argsort(turns)][:, turns]


def inverse_of_scalars(rows: Rows) -> Rows:
    """Gauss-Jordan elimination, written out so that it runs along the lanes."""
    n, one = len(rows), jnp.ones_like(rows[0][0])
    table = [[*row, *(one * (i == j) for j in range(n))] for i, row in enumerate(rows)]
    for k in range(n):  # each turn drops the column that it clears
        for i in range(k + 1, n):
            swap = jnp.abs(table[i][0]) > jnp.abs(table[k][0])
            pairs = list(zip(table[k], table[i], strict=True))
            table[k] = [jnp.where(swap, b, a) for a, b in pairs]
            table[i] = [jnp.where(swap, a, b) for a, b in pairs]
        per_pivot = 1 / table[k][0]
        own = [x * per_pivot for x in table[k][1:]]
        table = [
            own
            if i == k
            else [x - row[0] * y for x, y in zip(row[1:], own, strict=True)]
            for i, row in enumerate(table)
        ]
    return table


Vector = Float[Array, " n"]


def cyclic_reduction(
    lower: Vector, diagonal: Vector, upper: Vector
) -> Callable[[Vector], Vector]:
    """The solve with this matrix, by parallel cyclic reduction.

    Row i couples x[i] to x[i - s] and x[i + s], at first with s = 1. Adding the right
    multiples of the rows i - s and i + s removes both, and leaves x[i - 2s] and
    x[i + 2s] in their place. Once s is past the ends, only the diagonal is left.

    It does not pivot, so it may break down unless the diagonal dominates. The solve is
    then the identity, which is still a valid preconditioner.
    """
    n = len(diagonal)
    strides: Any = 2 ** np.arange(math.ceil(math.log2(n)), dtype=np.int32)

    def neighbours(x: Vector, stride: Count, beyond: float = 0) -> list[Vector]:
        padded = jnp.pad(x, n, constant_values=beyond)
        return [lax.dynamic_slice_in_dim(padded, n + k, n) for k in (-stride, stride)]

    def reduce(
        rows: tuple[Array, ...], stride: Count
    ) -> tuple[tuple, tuple[Vector, Vector]]:
        a, b, c = (
            neighbours(x, stride, k) for x, k in zip(rows, (0, 1, 0), strict=True)
        )
        above, below = -rows[0] / b[0], -rows[2] / b[1]
        middle = rows[1] + above * c[0] + below * a[1]
        return (above * a[0], middle, below * c[1]), (above, below)

    (_, pivots, _), multiples = lax.scan(reduce, (lower, diagonal, upper), strides)
    is_sound = jnp.all(jnp.isfinite(pivots) & (pivots != 0))
    multiples = tuple(jnp.where(is_sound, x, 0) for x in multiples)
    per_pivot = 1 / jnp.where(is_sound, pivots, 1)

    def combine(b: Vector, level: tuple[Array, ...]) -> tuple[Vector, None]:
        stride, above, below = level
        before, after = neighbours(b, stride)
        return b + above * before + below * after, None

    return lambda b: lax.scan(combine, b, (strides, *multiples))[0] * per_pivot
