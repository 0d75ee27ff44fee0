"""A birth-death count seen through Poisson noise, with its exact likelihood."""

import numpy as np
from scipy import stats
from scipy.linalg import expm

import pdmpjax as px

TS, STATES, START = np.arange(1.0, 101), np.arange(70), 10
TRUTH = np.array([5.0, 0.5])


class BirthDeath(px.PDMP):
    birth: float
    death: float

    def initial_state(self):
        return None, START

    def rates(self, t, xc, xd):
        return [self.birth, self.death * xd]

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1 - 2 * channel


def counted(t, xc, xd):
    return px.noise.Poisson(xd + 0.1)


def transitions(birth, death, dt=1.0):
    rates = np.diag(np.full(len(STATES) - 1, birth), 1) + np.diag(
        death * STATES[1:], -1
    )
    return expm(dt * (rates - np.diag(rates.sum(1)))).clip(0)


def simulated(seed, n_times=100):
    random, step, state, states = (
        np.random.default_rng(seed),
        transitions(*TRUTH),
        START,
        [],
    )
    for _ in range(n_times):
        states.append(state := random.choice(STATES, p=step[state] / step[state].sum()))
    return random.poisson(np.array(states) + 0.1)


def forward(parameters, counts):
    """The terms of the log-likelihood, and the filtered laws."""
    step, law = transitions(*parameters), 1.0 * (STATES == START)
    terms, laws = [], []
    for seen in stats.poisson.pmf(counts[:, None], STATES + 0.1):
        law = law @ step * seen
        terms.append(np.log(law.sum()))
        laws.append(law := law / law.sum())
    return np.array(terms), np.array(laws)


def exact(parameters, counts):
    return forward(parameters, counts)[0].sum()


def smoothed(parameters, counts):
    step, laws = transitions(*parameters), forward(parameters, counts)[1]
    for k in reversed(range(len(laws) - 1)):
        laws[k] *= step @ (laws[k + 1] / np.maximum(laws[k] @ step, 1e-300))
    return laws
