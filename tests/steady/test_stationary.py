import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, Counter, assert_mean, assert_poisson

import pdmpjax as px

N = 20_000


def assert_beta(x, a, b):
    assert_mean(x, a / (a + b))
    assert_mean(x**2, a * (a + 1) / (a + b) / (a + b + 1))


@pytest.mark.parametrize(
    ("on", "off", "decay", "start"),
    [
        (2, 3, 1, 0),
        (2e-3, 3e-3, 1, 0),
        (2e6, 3e6, 1e6, 0),
        (2, 3, 1, 1e5),
        (40, 60, 1, 0),
    ],
    ids=["plain", "slow switch", "other units", "far start", "slow flow"],
)
def test_the_telegraph_gene_follows_its_beta_law(on, off, decay, start):
    with jax.enable_x64(False):
        gene = px.catalog.TwoStateGene(*map(float, (on, off, decay, decay)))
        paths = px.stationary(gene, float(start), 0, key=KEY, n_paths=N)
    assert_beta(np.asarray(paths.xc_final), on / decay, off / decay)
    assert paths.t_final[0] < 100 / min(on + off, decay)


class Pool(px.PDMP):
    """Arrivals and deaths. A slow switch doubles the arrivals for good."""

    birth: float = 5.0
    death: float = 1.0
    switch: float = 0.0

    def initial_state(self):
        return None, jnp.array([0, 0])

    def rates(self, t, xc, xd):
        n, on = xd
        return jnp.array(
            [self.birth * (1 + on), self.death * n, self.switch * (1 - on)]
        )

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + jnp.array([[1, 0], [-1, 0], [0, 1]])[channel]


@pytest.mark.long
def test_a_rare_channel_is_waited_for_or_named():
    paths = px.stationary(Pool(birth=0.5, switch=4e-3), key=KEY, n_paths=4096)
    assert_poisson(paths.xd_final[:, 0], 1)
    with pytest.warns(RuntimeWarning, match="Channel 2 is too rare"):
        px.stationary(Pool(switch=1e-12), key=KEY, n_paths=4096)


def test_growth_does_not_settle():
    with pytest.raises(px.SimulationError, match=r"does not settle.*xd\[0\]"):
        px.stationary(Pool(death=0.0), key=KEY, n_paths=4096, max_jumps=5000)
    with pytest.raises(TypeError, match="no `t1`"):
        px.stationary(Pool(), key=KEY, n_paths=8, t1=3.0)


@pytest.mark.long
def test_a_sweep_waits_for_its_slowest_path():
    deaths = np.where(np.arange(N) < 2000, 0.05, 1.0)
    paths = px.stationary(Pool(death=px.PerPath(deaths)), key=KEY, n_paths=N)
    assert_poisson(paths.xd_final[:2000, 0], 100)


@pytest.mark.long
def test_under_jit():
    run = jax.jit(
        lambda death: px.stationary(
            Pool(death=death), key=KEY, n_paths=N, max_jumps=5000
        )
    )
    assert_poisson(run(0.25).xd_final[:, 0], 20)
    with pytest.raises(Exception, match="does not settle"):
        jax.block_until_ready(run(0.0))


@pytest.mark.long
def test_a_counter_is_left_out_by_observe():
    tcp = Counter(lambda t, xc, xd: xc, lambda t, xc, xd: 1.0, lambda xc, key: xc / 2)
    paths = px.stationary(tcp, 0.0, 0, key=KEY, n_paths=N, observe=lambda t, xc, xd: xc)
    assert_mean(paths.xc_final**2, 2)


class Driven(Pool):
    def rates(self, t, xc, xd):
        return super().rates(t, xc, xd) * jnp.array([2 + jnp.sin(t / 500), 1, 1])


class Late(px.PDMP):
    """Nothing shows until the first delay has passed."""

    def rates(self, t, xc, xd):
        return jnp.array([5.0, xd])

    def jump(self, t, xc, xd, channel, key):
        return xc, xd - channel

    def delay(self, t, xc, xd, channel, key):
        return jnp.where(channel == 0, 30.0, jnp.inf)

    def complete(self, t, xc, xd, channel, key):
        return xc, xd + 1


@pytest.mark.long
def test_a_long_delay_is_waited_for_and_slow_forcing_is_named():
    assert_poisson(px.stationary(Late(), None, 0, key=KEY, n_paths=4096).xd_final, 5)
    with pytest.raises(px.SimulationError, match="depends on the time"):
        px.stationary(Driven(), key=KEY, n_paths=4096, max_jumps=500)
