"""Every rule of the compiler gives what XLA gives."""

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from jax import lax
from rule_cases import CASES, Draw

from pdmpjax._compilers.native import reader
from pdmpjax._compilers.native.call import as_one_program
from pdmpjax._compilers.native.program import CALL, MARKS
from pdmpjax._compilers.native.rules import RULES

# In units of the last place. XLA's own special functions are the less exact.
ULPS = 16
LOOSER = {
    "lgamma": 1e4,
    "digamma": 1e5,
    "erfc": 1e3,
    "sinh": 1e3,
    "cosh": 1e3,
    "exp2": 1e3,
}
ITERATIVE = (
    "igamma",
    "betainc",
    "zeta",
    "polygamma",
    "random",
    "solve",
    "bessel",
    "erf_inv",
    "chol",
    "triang",
)


def natively(fn):
    return lambda *operands: as_one_program(lambda: fn(*operands))


def assert_same(found, wanted, name):
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b)
            continue
        is_iterative = any(part in name for part in ITERATIVE)
        rtol = np.finfo(a.dtype).eps * LOOSER.get(name, 1e3 if is_iterative else ULPS)
        has_cancelled = is_iterative or name in ("lgamma", "digamma")
        atol = rtol if has_cancelled else 4 * np.finfo(a.dtype).tiny
        np.testing.assert_allclose(a, b, rtol=rtol, atol=atol)


def in_a_batch(name, seed):
    """The case's call, with some operands differing from member to member."""
    draw = Draw(seed)
    fn, operands = CASES[name](draw)
    size = draw.one_of([None, None, 1, 3, 16, 21])
    if size is None:
        return fn, operands, lambda fn: fn
    axes = [draw.one_of([0, 0, None]) for _ in operands]
    axes[draw.below(len(axes))] = 0
    for k, x in enumerate(operands):
        if axes[k] == 0:
            shuffled = [
                draw.rng.permutation(x.ravel()).reshape(x.shape) for _ in range(size)
            ]
            if x.ndim == 0 and x.dtype.kind in "iu":
                shuffled = [x // x.dtype.type(1 + i % 4) for i in range(size)]
            keeps_order = name == "searchsorted" and k == 0
            operands[k] = np.stack([x] * size if keeps_order else shuffled)
    return fn, operands, lambda fn: jax.vmap(fn, tuple(axes))


def check(name, seed):
    fn, operands, batched = in_a_batch(name, seed)
    found = jax.jit(batched(natively(fn)))(*operands)
    assert_same(found, jax.jit(batched(fn))(*operands), name)


def property_of(n_examples):
    def test(name):
        @hypothesis.settings(
            max_examples=n_examples, deadline=None, derandomize=True, database=None
        )
        @hypothesis.given(st.integers(0, 2**32))
        def holds(seed):
            check(name, [seed, *name.encode()])

        holds()

    return test


@pytest.mark.parametrize("name", CASES)
def test_a_rule_gives_what_xla_gives(name):
    property_of(1 if name.startswith("random.") else 3)(name)


def _names_in(program):
    return {
        name
        for step in program.operations
        for name in (
            step.name,
            *(x for inner in step.programs for x in _names_in(inner)),
        )
    }


def test_every_rule_has_a_case():
    reached = {CALL, *MARKS}  # test_seam.py has these
    for name in CASES:
        for seed in range(1 if name.startswith("random.") else 4):
            fn, operands = CASES[name](Draw(seed))
            reached |= _names_in(reader.read(jax.make_jaxpr(fn)(*operands)))
    assert set(RULES) - reached == {
        x for x in ("fma", "fmuladd", "log2", "mulhi") if not hasattr(lax, x)
    }


@pytest.mark.parametrize("batch", [(), (8,)])
def test_formulas_with_shared_parts(batch):
    """Each term has several readers, near and far. Written out, the formula would have
    2**200 terms, and the last lines read an array that is overwritten in between."""

    def recurrence(x):
        term, total = x, 0
        for _ in range(200):
            term = 0.5 * term * term + 0.25 * term + 0.1
            total += term
        square = total * total
        moved = total.at[3].set(-1)
        return square * square + square + moved, (moved[1:] - moved[:-1]).sum()

    x = np.random.default_rng(0).uniform(size=(*batch, 100))
    fn = jax.vmap(recurrence) if batch else recurrence
    for found, wanted in zip(jax.jit(natively(fn))(x), jax.jit(fn)(x), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-12)


@pytest.mark.parametrize("batch", [(), (35,)])
@pytest.mark.parametrize("shape", [(203, 9), (7, 130), (70, 70)])
def test_large_products_in_a_loop_with_any_layout(batch, shape):
    """The matrices are an argument, a constant, and one that the loop changes."""
    random = np.random.default_rng(0)
    given, fixed = random.normal(size=(2, *shape)) / np.sqrt(max(shape))

    def turns(x, given):
        def turn(_, state):
            x, changing = state
            y = 0.3 * (given @ x + fixed @ x + changing @ x)
            x = y @ given + fixed.T @ y + y @ changing
            return jax.numpy.tanh(x), changing.at[1, 2].add(x[0])

        x, changed = lax.fori_loop(0, 3, turn, (x, given))
        return x, changed[:5].T @ changed[:5] @ x

    x = random.normal(size=(*batch, shape[1]))
    ours, theirs = (
        jax.jit(jax.vmap(fn, (0, None)) if batch else fn)(x, given)
        for fn in (natively(turns), turns)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("batch", [(), (35,)])
def test_many_powers_share_their_code(batch, dtype):
    def powers(x, y):
        return [x ** (y + k / 8) for k in range(-24, 24)]

    random = np.random.default_rng(0)
    x = random.choice([-2, -1, 0, 0.3, 1, 7, np.inf, np.nan], batch).astype(dtype)
    y = random.choice([0, 0.5, 1], batch).astype(dtype)
    x = x if batch else dtype(0.3)
    fn = jax.vmap(natively(powers)) if batch else natively(powers)
    assert_same(jax.jit(fn)(x, y), jax.jit(powers)(x, y), "pow")
