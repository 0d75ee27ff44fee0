"""Running either loop in the same way, and comparing samples in standard errors."""

import hypothesis
import hypothesis.strategies
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as px

KEY = jax.random.key(0)
# A right simulator passes one comparison with probability 1 - 7e-6.
STANDARD_ERRORS = 4.5


def by_simulate(*args, n_paths, key=KEY, **options):
    keys = jax.vmap(lambda i: jax.random.fold_in(key, i))(jnp.arange(n_paths))
    return jax.vmap(lambda key: px.simulate(*args, key=key, **options))(keys)


def by_ensemble(*args, n_paths, key=KEY, **options):
    return px.ensemble(*args, key=key, n_paths=n_paths, **options)


def long(*values, id=None):
    return pytest.param(*values, id=id, marks=pytest.mark.long)


# Mapping `simulate` over many keys takes twice as long to compile.
both_loops = pytest.mark.parametrize(
    "run", [long(by_simulate, id="simulate"), pytest.param(by_ensemble, id="ensemble")]
)


through_xla = pytest.mark.filterwarnings("ignore:pdmpjax runs a loop through XLA")


def both_precisions(test):
    precisions = [long(True, id="float64"), pytest.param(False, id="float32")]
    test = pytest.mark.parametrize("precision", precisions, indirect=True)(test)
    return pytest.mark.usefixtures("precision")(test)


def every_loop_and_precision(test):
    return both_loops(both_precisions(test))


def seeded(n_examples):
    """A property of `seed`, tried on the same examples at every run."""
    settings = hypothesis.settings(
        max_examples=n_examples,
        deadline=None,
        derandomize=True,
        database=None,
        phases=[hypothesis.Phase.generate],
    )
    seeds = hypothesis.strategies.integers(0, 2**32)
    return lambda test: settings(hypothesis.given(seed=seeds)(test))


def assert_mean(samples, expected):
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    miss = np.abs(samples.mean(axis=0) - expected)
    assert np.all(miss <= STANDARD_ERRORS * error + 1e-12), (
        samples.mean(0),
        expected,
        error,
    )


def assert_poisson(counts, mean):
    counts, mean = np.asarray(counts, float), np.asarray(mean, float)
    assert_mean(counts, mean)
    assert_mean((counts - mean) ** 2, mean)


class Counter(px.PDMP):
    """Adds 1 to xd at each jump. The functions are given as fields."""

    rate: object
    field: object = None
    reset: object = None
    rate_bound: object = None

    def flow(self, t, xc, xd):
        return self.field(t, xc, xd)

    def rates(self, t, xc, xd):
        return self.rate(t, xc, xd)

    def jump(self, t, xc, xd, channel, key):
        return xc if self.reset is None else self.reset(xc, key), xd + 1
