"""The pieces that stand in for JAX's own, checked against them."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pdmpjax import _internals
from pdmpjax._gradients import tape
from pdmpjax._path import draws, elementary, rates
from pdmpjax._path.fusion import pin
from pdmpjax._path.parts import add_up
from pdmpjax._path.scalars import scalarised


def test_the_inline_generator_gives_jaxs_bits():
    key, counters = jax.random.key(2**40 + 7), jnp.array([0, 1, 2**31 - 1])
    ours = jax.vmap(lambda i: draws.derive(draws.seed_of(key), draws.Stream.PATH, i))(
        counters
    )
    theirs = jax.vmap(lambda i: jax.random.key_data(jax.random.fold_in(key, i)))(
        counters
    )
    np.testing.assert_array_equal(np.transpose(ours), theirs)


def test_draws_use_53_bits_and_stay_inside_their_range():
    words = np.random.default_rng(0).integers(2**32, size=(2, 10_000), dtype=np.uint32)
    words[:, :2] = [0, 2**32 - 1]
    bits = tuple(jnp.asarray(words))
    u = np.asarray(draws.uniform(bits, np.float64))
    np.testing.assert_allclose(
        u, (words[0] + words[1] / 2**32) / 2**32, rtol=0, atol=2**-52
    )
    np.testing.assert_allclose(
        draws.exponential(bits, np.float64), -np.log(u), 4e-16, 4e-16
    )
    for dtype in (np.float32, np.float64):
        waits = draws.exponential(bits, dtype)
        assert np.all((waits > 0) & (waits < 40))


SPECIAL = np.array([0.0, -0.0, 0.5, -0.5, 1, -1, 2, -2, 3, -3, np.inf, -np.inf, np.nan])


def test_the_vectorised_functions_agree_with_numpy():
    x = np.random.default_rng(0).uniform(-700, 709, 100_000)
    x = np.concatenate([x, x / 1000, SPECIAL, [-800, 709.78, 709.79, 1e300]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(elementary.exp(x), np.exp(x), 5e-16)
        for values in (np.exp(x), SPECIAL):
            np.testing.assert_allclose(elementary.log(values), np.log(values), 5e-16)
        for pair in (np.meshgrid(SPECIAL, SPECIAL), (np.exp(x / 100), x[::-1] / 200)):
            np.testing.assert_allclose(elementary.power(*pair), np.power(*pair), 2e-14)


def test_the_vectorised_functions_have_the_derivatives_of_jaxs():
    def hill(x, n):
        return x**n / (2.0**n + x**n) + jnp.exp(-x) * jnp.log(1 + x * n)

    x, n = jnp.array([0.0, 0.3, 2.0, 50.0]), jnp.array([2.0, 2.5, 1.0, 0.5])
    ours, theirs = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(x, n)
        for f in (lambda *args: scalarised(hill, *args, n_inexact=1), hill)
    )
    assert eqx.tree_equal(ours, theirs, rtol=1e-13, atol=1e-15)


def test_a_power_of_the_discrete_state_stays_exact():
    def rate(x, count):
        return x * (3.0**5 - 3.0**count)

    assert scalarised(rate, jnp.array(0.1), jnp.array(5.0), n_inexact=1) == 0


@pytest.mark.parametrize("size", [33, 50, 97, 1009])
def test_each_of_many_channels_gets_its_share_of_the_total(size):
    counts = np.random.default_rng(size).integers(0, 3, size)
    channels = (jnp.asarray(counts, float),)
    assert add_up(channels) == counts.sum()
    thresholds = jnp.arange(counts.sum() + 1.0)
    chosen = jax.jit(jax.vmap(rates.choose, (None, 0)))(channels, thresholds)
    np.testing.assert_array_equal(np.bincount(chosen), [*counts, 1])


MATRIX = np.arange(12.0).reshape(3, 4)
FUNCTIONS = [
    lambda x, i: jnp.array([x[0] * x[1], jnp.exp(-x[2]), i]),
    lambda x, i: MATRIX @ x + (x @ MATRIX.T)[::-1],
    lambda x, i: jnp.outer(x, x[:3]).T @ jnp.asarray(MATRIX).T,
    lambda x, i: jnp.asarray(MATRIX)[i] * x[i] + jnp.asarray(MATRIX)[:, i].sum(),
    lambda x, i: lax.dynamic_slice(jnp.outer(x, x), (i, 1 - i), (2, 3)),
    lambda x, i: x.at[i].add(1).at[0].set(5).at[i - 1].multiply(2),
    lambda x, i: jnp.where(x > i, x**2, jnp.roll(x, 1)) / jnp.prod(x),
    lambda x, i: jnp.stack(jnp.split(x, 2), 1).reshape(1, 4)[:, ::2],
    lambda x, i: (jnp.any(x > i), jnp.all(x.reshape(2, 2) > i, 0), x.astype(int) % 2),
    lambda x, i: jnp.cumsum(jnp.sort(x)) + jax.nn.softplus(x) + jnp.clip(x, 1, 2) ** x,
    lambda x, i: (
        lax.fori_loop(0, i, lambda _, y: y[::-1] + 1, x) + jnp.tile(x, 20).sum()
    ),
    lambda x, i: x + jax.random.normal(jax.random.fold_in(jax.random.key(0), i), (4,)),
    lambda x, i: jnp.concatenate([x[:0], jnp.diff(x), jnp.zeros(2)]),
]


@pytest.mark.parametrize("fn", FUNCTIONS)
def test_scalar_code_gives_the_same_results(fn):
    x, indices = jnp.array([0.5, 2.5, 1.5, 3.0]), jnp.arange(-6, 7)
    ours, theirs = (
        jax.jit(jax.vmap(f, (None, 0)))(x, indices)
        for f in (lambda *args: scalarised(fn, *args), fn)
    )
    assert eqx.tree_equal(ours, theirs, rtol=1e-13, atol=1e-13)


def test_pin_is_the_identity_under_every_transformation():
    tree = (
        jnp.array([-0.0, np.nan, -np.inf]),
        jnp.array([True, False, True]),
        jnp.arange(3),
    )
    for ours, theirs in zip(jax.jit(jax.vmap(pin))(tree), tree, strict=True):
        assert np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()
    assert jax.jit(jax.grad(lambda x: pin((x**2, x > 0, x))[0]))(3.0) == 6


@pytest.mark.parametrize("length", [0, 1, 32, 33, 1500])
def test_a_loop_is_visited_backwards(length, monkeypatch):
    monkeypatch.setattr(tape, "_MOST", 32)

    def back(i, expected):
        return jnp.where(i == expected - 1, i, -99)

    assert (
        tape.backwards(
            lambda i: i < length, lambda i: i + 1, jnp.array(0), lambda i: i, back
        )
        == 0
    )


def compiled_text(fn, *args):
    return jax.jit(fn).lower(*args).compile().as_text()


def test_xla_still_compiles_a_pin_as_one_kernel_with_several_outputs():
    text = compiled_text(lambda x: pin((x + 1, x * x)), jnp.ones(64))
    assert re.search(r"= \(f64\[64\]\S* f64\[64\]\S* fusion\(", text), "Speed is lost."


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="XLA does it unasked")
def test_xla_still_compiles_a_marked_call_as_one_kernel():
    def call(x):
        return _internals.call_as_one_kernel(lambda x: jnp.sin(x) / x, x)

    assert re.search(r" call\(.*xla_cpu_small_call", compiled_text(call, 1.0))


def test_jaxs_tracers_and_jaxprs_still_show_what_is_read_from_them():
    seen = []
    for transform in (jax.grad, jax.jit):
        transform(lambda x: seen.append(_internals.known_value(x)) or x)(2.0)
    assert seen == [2, None]
    call, add = jax.make_jaxpr(lambda x: jax.jit(lax.sin)(x) + 1)(1.0).eqns
    assert _internals.called_jaxpr(add) is None
    (sine,) = _internals.called_jaxpr(call).jaxpr.eqns
    assert _internals.apply_equation(sine, [np.pi / 2]) == [1]


def test_the_private_parts_of_dependencies_still_work():
    assert jax.vmap(_internals.any_in_batch, out_axes=None)(jnp.array([False, True]))

    def linear(x):
        forward, backward = (lambda a, v: [a[0] @ v[0]]), (lambda a, v: [v[0] @ a[0]])
        return _internals.linear_map(
            forward, backward, [jnp.asarray(MATRIX)], [x], [x[:3]]
        )[0]

    x = jnp.ones(4)
    np.testing.assert_array_equal(jax.jit(jax.vmap(linear))(jnp.eye(4)).T, MATRIX)
    np.testing.assert_array_equal(
        jax.linear_transpose(linear, x)(x[:3])[0], MATRIX.sum(0)
    )
