"""Evaluating formulas at one time and state."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from pdmpjax._compilers.xla.sums import entry, entry_at, take
from pdmpjax.networks._formula import ONE, Formula, fold
from pdmpjax.networks._values import Packed

from .operations import apply

# Up to this many formulas become scalar code, which suits the loops. More are grouped
# by shape, and computed as vectors.
MOST_SCALARS = 32
# A formula of more nodes than this is computed alone. It repeats its parts so often
# that a vector of such formulas would not pay.
_LARGEST_VECTORISED = 10_000
# Up to this total size, `one_of` computes every shape and picks one result. A
# mispredicted branch would cost as much.
_MOST_WITHOUT_BRANCH = 80

# Formulas of one shape, which are evaluated together as a vector.
_Column = tuple[Formula, ...]


class _Inputs(NamedTuple):
    """What formulas of one shape read. A constant may be a formula of parameters."""

    counts: list[_Column]
    constants: list[_Column]

    @classmethod
    def of(cls, column: _Column) -> "_Inputs":
        seen: dict[_Column, None] = {}
        fold(
            column,
            lambda x: [] if x[0].is_constant else _operands(x),
            lambda *_: None,
            seen,
        )
        return cls(
            [x for x in seen if x[0].op == "count"],
            [x for x in seen if x[0].is_constant and not _is_literal(x)],
        )


def _is_literal(column: _Column) -> bool:
    return len(column) == 1 and column[0].op == "number"


class Scope:
    """Evaluates formulas at one time and state, and each shared part only once.

    `arrays` holds the parts of the state, by the kind of leaf that indexes them. Random
    draws come from `key`. Without a key they are fixed, which suits only the
    provisional initial state that each path replaces by its own draws.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        t: ArrayLike,
        arrays: Mapping[str, Any],
        places: Mapping[str, Formula],
        key: PRNGKeyArray | None = None,
    ):
        self.key = key
        self.parameters, self.t, self.places = parameters, t, places
        self.arrays = {k: jnp.asarray(v) for k, v in arrays.items() if v is not None}
        self.dtype = jnp.result_type(t, self.arrays.get("value", 0.0), float)
        self._done: dict[_Column, Any] = {}

    def scalar(self, formula: Formula) -> Array:
        return jnp.asarray(self._column((formula,)), self.dtype)

    def vector(self, formulas: Sequence[Formula]) -> Float[Array, " formulas"]:
        if len(formulas) <= MOST_SCALARS:
            return jnp.array([self.scalar(f) for f in formulas], self.dtype)
        # Each is computed once, however often it is listed.
        distinct, pieces, places = list(dict.fromkeys(formulas)), [], {}
        for group in by_shape(distinct):
            members = [distinct[i] for i in group]
            values = self._column(_shortest(members))
            pieces.append(jnp.broadcast_to(jnp.asarray(values, self.dtype), len(group)))
            places |= {f: i for i, f in enumerate(members, len(places))}
        return take(jnp.concatenate(pieces), np.array([places[f] for f in formulas]))

    def products(self, formulas: Sequence[Formula]) -> Float[Array, " formulas"]:
        """As `vector`, for formulas of which many are multiples of the same one."""
        uses = Counter(x for f in formulas for x in (f, *f.args[-1:]))

        def factors(f: Formula) -> tuple[Formula, ...]:
            is_multiple = f.op == "mul" and len(f.args) == 2 and f.args[0].is_constant
            return f.args if is_multiple and uses[f.args[1]] > 1 else (ONE, f)

        constants, shared = zip(*map(factors, formulas), strict=True)
        return self.vector(constants) * self.vector(shared)

    def one_of(self, formulas: Sequence[Formula]) -> Callable[[Array, Array], Array]:
        """A function of the counts and an index, which evaluates that formula alone.

        Formulas of one shape share their code. Two tables say, in a row for each
        formula, which counts and which constants that code is to read.
        """
        groups = by_shape(formulas)
        columns = [_shortest([formulas[i] for i in group]) for group in groups]
        inputs = [_Inputs.of(column) for column in columns]
        n_counts = max(len(each.counts) for each in inputs)
        n_constants = max(len(each.constants) for each in inputs)
        # A row begins with the number of its shape.
        places, blocks = np.zeros((len(formulas), 1 + n_counts), np.uint32), []
        for shape, (group, own) in enumerate(zip(groups, inputs, strict=True)):
            places[group, 0] = shape
            for k, column in enumerate(own.counts, 1):
                places[group, k] = [leaf.value for leaf in column]
            values = [self._column(x) for x in own.constants]
            values += [1] * (max(n_constants, 1) - len(values))
            full = [jnp.full(len(group), x, self.dtype) for x in values]
            blocks.append(jnp.stack(full, 1))
        constants = take(jnp.concatenate(blocks), np.argsort(np.concatenate(groups)))

        def code(column: _Column, own: _Inputs, counts: list, values: list) -> Array:
            done = dict(zip(own.counts, counts, strict=False))
            done |= zip(own.constants, values, strict=False)
            return jnp.asarray(fold(column, _operands, self._combine, done), self.dtype)

        def evaluate(counts: Array, i: Array) -> Array:
            shape, *read = jnp.unstack(entry(places, i))
            row = [entry(counts, x) for x in read], jnp.unstack(entry(constants, i))
            branches = [
                partial(code, *x, *row) for x in zip(columns, inputs, strict=True)
            ]
            if sum(column[0].size for column in columns) > _MOST_WITHOUT_BRANCH:
                return lax.switch(shape.astype(np.int32), branches)
            return entry(jnp.stack([each() for each in branches]), shape)

        return evaluate

    def call(self, function: Any, *rest: PyTree) -> ArrayLike:
        return function(self.t, _Amounts(self), self.parameters, *rest)

    def _column(self, column: _Column) -> ArrayLike:
        """Formulas of one shape, evaluated together. A single one gives a scalar."""

        return fold(column, _operands, self._combine, self._done)

    def _combine(self, column: _Column, operands: list[ArrayLike]) -> Any:
        first = column[0]
        if operands:
            return apply(jnp, self.dtype, first.op, first.value, operands)
        if first.op == "time":
            return self.t
        if first.op == "key":
            key = jax.random.key(0) if self.key is None else self.key
            return jax.random.fold_in(key, first.value)
        if first.op == "function":
            return self._user_rate(first.value)
        values = [leaf.value for leaf in column]
        if first.op == "number":
            return np.array(values) if len(values) > 1 else values[0]
        if first.op == "parameter":
            return self._parameters(values)
        if len(values) > 1:
            return take(self.arrays[first.op], np.array(values))
        return entry_at(self.arrays[first.op], values[0])

    def _parameters(self, names: list[str]) -> Array:
        given = self.parameters
        if len(names) == 1:
            return given[names[0]]
        if isinstance(given, Packed) and None not in (places := given.places(names)):
            return take(given.scalars, np.array(places)).astype(self.dtype)
        return jnp.array([given[name] for name in names], self.dtype)

    def _user_rate(self, function: Any) -> ArrayLike:
        rate = self.call(function)
        if rate is None or jnp.shape(rate) != ():
            got = None if rate is None else f"shape {jnp.shape(rate)}"
            name = getattr(function, "__name__", function)
            raise ValueError(f"The rate function {name} must give a scalar, got {got}.")
        return rate


def by_shape(formulas: Sequence[Formula]) -> list[list[int]]:
    """The indices of the formulas that can run as one vector."""
    groups: dict[bytes, list[int]] = {}
    for i, f in enumerate(formulas):
        alone = f.size > _LARGEST_VECTORISED or f.leaves & {"function", "key"}
        groups.setdefault(f.digest if alone else f.shape, []).append(i)
    return list(groups.values())


def _operands(column: _Column) -> list[_Column]:
    rows = (formula.args for formula in column)
    return [_shortest(operand) for operand in zip(*rows, strict=True)]


def _shortest(column: Sequence[Formula]) -> _Column:
    return (column[0],) if len(set(column)) == 1 else tuple(column)


class _Amounts(Mapping):
    """What a user's function sees. Counts are floats, so products cannot overflow."""

    def __init__(self, scope: Scope):
        self._scope = scope

    def __getitem__(self, name: str) -> Array:
        if name not in self._scope.places:
            raise KeyError(f"The network has no species {name!r}.")
        return self._scope.scalar(self._scope.places[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._scope.places)

    def __len__(self) -> int:
        return len(self._scope.places)
