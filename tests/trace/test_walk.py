"""The walker enters every kind of program, and changes no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pdmpjax._compilers.trace.walk import Reader, depends_on_first, read


class Sines(Reader):
    def notes(self, eqn, operands, results, marks):
        return [operands[0]] if eqn.primitive.name == "sin" and marks[0] else []


def with_jvp(fn, x):
    custom = jax.custom_jvp(fn)
    custom.defjvps(lambda dx, value, x: dx)
    return custom(x)


def with_vjp(fn, x):
    custom = jax.custom_vjp(fn)
    custom.defvjp(lambda x: (fn(x), None), lambda _, ct: (ct,))
    return custom(x)


def in_second_turn(fn, x):
    """x reaches `fn` only through the carry."""
    return lax.scan(lambda c, _: ((x, fn(c[0])), None), (0 * 1.0, 0.0), length=2)[0][1]


def in_while(fn, x):
    return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, fn(x)), (0, 0.0))[1]


WRAPPERS = {
    "jit": lambda fn, x: jax.jit(fn)(x),
    "checkpoint": lambda fn, x: jax.checkpoint(fn)(x),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "custom_vmap": lambda fn, x: jax.custom_batching.sequential_vmap(fn)(x),
    "cond": lambda fn, x: lax.cond(x > 0, fn, lambda x: fn(2 * x), x),
    "switch": lambda fn, x: lax.switch(1, [jnp.cos, fn, jnp.tan], x),
    "scan": in_second_turn,
    "while": in_while,
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_notes_come_from_inside(wrap):
    def fn(x, fixed):
        return wrap(lambda x: jnp.sin(x), x) + jnp.sin(fixed)

    value, notes = jax.jit(lambda *xs: read(Sines(), fn, *xs, marks=[1]))(0.5, 2.0)
    assert value == pytest.approx(np.sin(0.5) + np.sin(2))
    assert sum(note.sum() for note in notes) == 0.5
    assert depends_on_first(fn, 0.5, 2.0)


def test_what_a_branch_or_a_loop_does_not_use_is_no_dependence():
    def fn(t, x):
        _, kept = lax.cond(x > 0, lambda: (t, x), lambda: (2 * t, -x))
        return lax.scan(lambda c, _: ((c[0] + 1, 2 * c[1]), None), (t, kept), length=3)

    assert not depends_on_first(lambda t, x: fn(t, x)[0][1], 1.0, 1.0)
    assert depends_on_first(lambda t, x: fn(t, x)[0][0], 1.0, 1.0)


def test_each_member_of_a_vmap_leaves_a_loop_at_its_own_turn():
    def halve(x):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2 + 0 * jnp.sin(x), x)

    values, _ = jax.jit(lambda x: read(Sines(), jax.vmap(halve), x, marks=[1]))(
        jnp.array([0.5, 3.0, 40.0])
    )
    np.testing.assert_array_equal(values, [0.5, 0.75, 0.625])
