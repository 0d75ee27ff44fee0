"""How often the errors of px.probability hold, on random chains with exact answers.

python benchmarks/rare_chains.py [N]
"""

import itertools
import math
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import pdmpjax as px


class Queue(px.PDMP):
    """Arrivals, departures and rare batches, with a fault that speeds arrivals up."""

    constants: jax.Array
    steps: jax.Array

    def initial_state(self):
        return None, jnp.zeros(2, int)

    def rates(self, t, xc, xd):
        return jnp.array(queue_rates(self.constants, *xd))

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + self.steps[channel]


def queue_rates(constants, length, is_faulty):
    arrival, boost, birth, service, death, batch, fault, repair = constants
    return [
        arrival * (1 + boost * is_faulty) + birth * length,
        service * (length > 0) + death * length,
        batch,
        fault * (1 - is_faulty),
        repair * is_faulty,
    ]


class Plant(px.PDMP):
    """Two kinds of unit fail and are repaired. A shock takes one of each kind down."""

    constants: jax.Array
    steps: jax.Array

    def initial_state(self):
        return None, jnp.zeros(2, int)

    def rates(self, t, xc, xd):
        return jnp.array(plant_rates(self.constants, *xd, jnp))

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + self.steps[channel]


def plant_rates(constants, down, of_second_kind, xp=np):
    n, m, first, second, repair, slower, crews, shock = constants
    working = n - (down - of_second_kind), m - of_second_kind
    return [
        first * working[0],
        second * working[1],
        repair * xp.minimum(down - of_second_kind, crews),
        slower * xp.minimum(of_second_kind, crews),
        shock * (working[0] > 0) * (working[1] > 0),
    ]


class Score(eqx.Module):
    """The first count, from the time `since` on."""

    since: jax.Array

    def __call__(self, t, xc, xd):
        return jnp.where(t >= self.since, xd[0], 0)


def first_count(t, xc, xd):
    return xd[0]


def exact(rates_of, model, level, t1, is_at_end):
    """By uniformisation and squaring, whose terms are all positive, so that tiny sums
    keep their digits. An event at the end looks at a queue of up to 250 more."""
    most, width = level + 250 * is_at_end, 2 if rates_of is queue_rates else 5
    if rates_of is plant_rates:
        most = int(sum(model.constants[:2])) + 1 if is_at_end else level
    constants, size = np.asarray(model.constants, float), most * width + 1
    rates = np.zeros((size, size))
    for state in range(size - 1):
        own = rates_of(constants, *divmod(state, width))
        for rate, (rise, turn) in zip(own, np.asarray(model.steps), strict=True):
            if rate > 0:
                rates[state, min(state + width * rise + turn, size - 1)] += rate
    fastest = rates.sum(1).max()
    moves = rates / fastest + np.diag(1 - rates.sum(1) / fastest)
    halvings = max(math.ceil(math.log2(fastest * t1)), 0) + 4
    step, power = np.zeros_like(moves), np.eye(size)
    for weight in stats.poisson.pmf(range(24), fastest * t1 / 2**halvings):
        step, power = step + weight * power, power @ moves
    return np.linalg.matrix_power(step, 2**halvings)[0, level * width :].sum()


def queue(random):
    lows = [-1, 0, -2, -0.5, -1.5, -10, -8, -1]
    highs = [0.5, 1.3, -0.5, 0.7, 0, -1, 0, 1]
    chances = [1, 1, 0.3, 0.7, 0.5, 0.7, 0.7, 1]
    constants = 10 ** random.uniform(lows, highs) * (random.random(8) < chances)
    batch = random.choice([2, 5, 12, 100])
    steps = np.array([[1, 0], [-1, 0], [batch, 0], [0, 1], [0, -1]])
    level, t1 = random.integers(8, 45), 10 ** random.uniform(-0.3, 1.7)
    return queue_rates, Queue(jnp.asarray(constants), jnp.asarray(steps)), level, t1


def plant(random):
    n, m, crews = random.integers([1, 0, 1], [7, 5, 4])
    rates = 10 ** random.uniform([-5, -5, -0.5, -1.5, -9], [-1, -1, 1, 0, -3])
    constants = [n, m, *rates[:4], crews, rates[4] * (random.random() < 0.5)]
    steps = np.array([[1, 0], [1, 1], [-1, 0], [-1, -1], [2, 1]])
    level, t1 = random.integers(2, max(n + m, 2) + 1), 10 ** random.uniform(0.5, 3)
    return plant_rates, Plant(jnp.asarray(constants), jnp.asarray(steps)), level, t1


def cases(random):
    """Queues and plants in turn, with probabilities between 1e-14 and 1e-3. Of each
    kind, one event in three is at the end of the run."""
    for number in itertools.count():
        kind, is_at_end, known = (queue, plant)[number % 2], number % 3 == 2, 0
        while not 1e-14 < known < 1e-3:
            rates_of, model, level, t1 = kind(random)
            t1 = float(np.float32(t1))
            known = exact(rates_of, model, level, t1, is_at_end)
        score = Score(jnp.asarray(t1)) if is_at_end else first_count
        yield model, score, level, t1, known


if __name__ == "__main__":
    rows, count = [], int(sys.argv[1]) if sys.argv[1:] else 300
    for seed, (model, score, level, t1, known) in zip(
        range(count), cases(np.random.default_rng(0)), strict=False
    ):
        run = dict(score=score, level=level, t1=t1, throw=False, progress=False)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            found = px.probability(model, key=jax.random.key(seed), **run)
        is_named = bool(warned or np.isnan(found.mean))
        rows.append(((found.mean - known) / found.stderr, found.mean / known, is_named))
    errors, ratios, is_named = np.array(rows, float).T
    is_off = (np.abs(errors) > 4.5) & (is_named == 0)
    print(f"95% intervals that hold: {np.sum(np.abs(errors) < 1.96)} of {count}")
    print(f"warned or failed by name: {is_named.sum():.0f}")
    print(
        f"estimate / exact of the others over 4.5 errors off: {ratios[is_off].round(2)}"
    )
