"""The solves of an implicit step, and the step as a GPU would take it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from scipy.integrate import solve_ivp

import pdmpjax as px
from pdmpjax._compilers.native.call import natively
from pdmpjax._compilers.xla import branches
from pdmpjax._engine.ode.linear.solves import cyclic_reduction


@pytest.mark.parametrize("n", [3, 64, 131])
def test_cyclic_reduction_solves_or_else_does_nothing(n):
    lower, upper, b = np.random.default_rng(n).uniform(-1, 1, (3, n))
    lower[0] = upper[-1] = 0
    matrix = 2.5 * np.eye(n) + np.diag(lower[1:], -1) + np.diag(upper[:-1], 1)

    @jax.jit
    def solve(diagonal):
        rows = jnp.asarray(lower), diagonal, jnp.asarray(upper)
        return natively(lambda: cyclic_reduction(*rows)(jnp.asarray(b)))

    np.testing.assert_allclose(matrix @ solve(np.full(n, 2.5)), b, atol=1e-12)
    np.testing.assert_array_equal(solve(np.zeros(n)), b)


@pytest.mark.long
def test_a_step_that_never_asks_the_host_is_as_accurate(monkeypatch):
    def robertson(t, x):
        first, second = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-first, first - second, second]

    class Reactor(px.PDMP):
        def flow(self, t, xc, xd):
            return jnp.array(robertson(t, xc))

        def boundaries(self, t, xc, xd):
            return xc[0] - 0.9

        def boundary_jump(self, t, xc, xd, index, key):
            return xc, t

    monkeypatch.setattr(branches, "has_cheap_branches", lambda: False)
    method, start = px.CHV(solver=diffrax.Kvaerno5()), np.array([1.0, 0, 0])
    paths = px.ensemble(Reactor(), start, 0.0, key=KEY, n_paths=2, t1=40, method=method)
    options = dict(rtol=1e-10, atol=1e-16, events=lambda t, x: x[0] - 0.9)
    exact = solve_ivp(robertson, (0, 40), start, "Radau", **options)
    np.testing.assert_allclose(paths.xc_final[0], exact.y[:, -1], rtol=1e-5)
    np.testing.assert_allclose(paths.xd_final[0], exact.t_events[0][0], rtol=1e-5)
    assert paths.n_steps[0] < 1000
