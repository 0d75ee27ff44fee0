"""The pieces that stand in for JAX's own, checked against them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._compilers.xla import elementary, private
from pdmpjax._engine.ode.linear.solves import inverse

SPECIAL = np.array([0.0, -0.0, 0.5, -0.5, 1, -1, 2, -2, 3, -3, np.inf, -np.inf, np.nan])


def test_the_vectorised_functions_agree_with_numpy():
    x = np.random.default_rng(0).uniform(-700, 709, 100_000)
    x = np.concatenate([x, x / 1000, SPECIAL, [-800, 709.78, 709.79, 1e300]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(elementary.exp(x), np.exp(x), 5e-16)
        for values in (x, x * 1e-12):
            np.testing.assert_allclose(
                elementary.expm1(values), np.expm1(values), 1e-15
            )
        for values in (np.exp(x), SPECIAL):
            np.testing.assert_allclose(elementary.log(values), np.log(values), 5e-16)
        for pair in (np.meshgrid(SPECIAL, SPECIAL), (np.exp(x / 100), x[::-1] / 200)):
            np.testing.assert_allclose(elementary.power(*pair), np.power(*pair), 2e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_rough_logarithm_is_near_everywhere_and_in_proportion_around_one(dtype):
    x = np.exp(np.linspace(-85, 85, 100_001)).astype(dtype)
    np.testing.assert_allclose(elementary.rough_log(x), np.log(x), 0, 0.006)
    x = (1 + np.geomspace(1e-3, 0.5, 50) * np.array([[-1], [1]])).astype(dtype)
    np.testing.assert_allclose(elementary.rough_log(x), np.log(x), 0.1)
    ends = elementary.rough_log(jnp.array([0, 1, np.inf, np.nan], dtype))
    np.testing.assert_array_equal(ends, [-np.inf, 0, np.inf, np.nan])
    assert jax.grad(elementary.rough_log)(dtype(4)) == 0.25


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


MATRIX = np.arange(12.0).reshape(3, 4)


def test_jaxs_tracers_and_jaxprs_still_show_what_is_read_from_them():
    seen = []
    for transform in (jax.grad, jax.jit):
        transform(lambda x: seen.append(private.known_value(x)) or x)(2.0)
    assert seen == [2, None]
    call, add = jax.make_jaxpr(lambda x: jax.jit(lax.sin)(x) + 1)(1.0).eqns
    assert private.jaxprs_in(add) == []
    (sine,) = private.jaxprs_in(call)[0].eqns
    assert private.apply_equation(sine, [np.pi / 2]) == [1]


def test_the_private_parts_of_dependencies_still_work():
    assert jax.vmap(private.any_in_batch, out_axes=None)(jnp.array([False, True]))

    def linear(x):
        forward, backward = (lambda a, v: [a[0] @ v[0]]), (lambda a, v: [v[0] @ a[0]])
        return private.linear_map(
            forward, backward, [jnp.asarray(MATRIX)], [x], [x[:3]]
        )[0]

    x = jnp.ones(4)
    np.testing.assert_array_equal(jax.jit(jax.vmap(linear))(jnp.eye(4)).T, MATRIX)
    np.testing.assert_array_equal(
        jax.linear_transpose(linear, x)(x[:3])[0], MATRIX.sum(0)
    )


@pytest.mark.parametrize("n", [6, 40])
def test_the_inverse_pivots_in_each_lane(n):
    random = np.random.default_rng(0)
    shuffled = [random.permutation(np.eye(n)) for _ in range(3)]
    matrices = np.array([*shuffled, *random.normal(size=(3, n, n))])
    found = jax.vmap(inverse)(jnp.asarray(matrices))
    np.testing.assert_allclose(found, np.linalg.inv(matrices), atol=1e-9)
    assert not jnp.isfinite(inverse(jnp.zeros((n, n)))).any()
