"""Partial differential equations, by the method of lines."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean, both_loops, through_xla

import pdmpjax as px


class Rain(px.PDMP):
    """u_t = u_xx - decay u on a periodic grid, with units of mass landing at random."""

    decay: float = 1.0

    def flow(self, t, xc, xd):
        bend = sum(
            jnp.roll(xc, k, axis) - xc for axis in range(xc.ndim) for k in (1, -1)
        )
        return bend * len(xc) ** 2 - self.decay * xc

    def rates(self, t, xc, xd):
        return 2.0

    def jump(self, t, xc, xd, channel, key):
        place = jax.random.randint(key, (), 0, xc.size)
        return xc.ravel().at[place].add(xc.size).reshape(xc.shape), xd


IMPLICIT = px.CHV(solver=diffrax.Kvaerno3(), rtol=1e-4, atol=1e-4)


@both_loops
def test_mean_mass(run):
    ts = np.array([0.5, 1.5])
    paths = run(Rain(), np.zeros(8), None, n_paths=500, t1=1.5, ts=ts)
    assert_mean(paths.xc.mean(2), 2 * (1 - np.exp(-ts)))


@both_loops
@pytest.mark.parametrize("shape", [(10_000,), (24, 24)], ids=str)
@pytest.mark.long
@through_xla
def test_a_large_grid_follows_its_fourier_modes(run, shape):
    options = dict(t1=0.52, exponentials=[1, 9], save_jumps=True, max_jumps=1)
    path = run(
        Rain(), np.zeros(shape), None, n_paths=1, method=IMPLICIT, **options
    ).path(0)
    n = shape[0]
    modes = sum(np.ix_(*[(2 * n * np.sin(np.pi * np.arange(n) / n)) ** 2] * len(shape)))
    exact = np.fft.ifftn(
        np.fft.fftn(path.jumps.xc_after[0]) * np.exp(-0.02 * (modes + 1))
    )
    np.testing.assert_allclose(path.xc_final, exact.real, atol=3e-3)
    assert path.n_steps < 400  # an explicit solver needs 2e6 on the fine grid


@pytest.mark.long
@through_xla
def test_no_dense_jacobian_is_formed_even_for_a_gradient():
    def mass(decay):
        options = dict(key=KEY, t1=1.0, method=IMPLICIT, exponentials=[9.0])
        u0 = 1 + np.sin(2 * np.pi * np.arange(10_000) / 10_000)
        return px.simulate(
            Rain(decay), u0, None, gradient=px.Pathwise(), **options
        ).xc_final.mean()

    gradient = jax.jit(jax.grad(mass)).lower(1.0).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 8 * 10_000**2 / 20
    assert gradient(1.0) == pytest.approx(-np.exp(-1), rel=1e-2)
