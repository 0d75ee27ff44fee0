"""Other ways to draw a workload.

Each gives a function that runs `n_paths` on every core, and returns
each path's end time and number of jumps.
"""

import concurrent.futures
import dataclasses
import functools
import math
import multiprocessing

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from scipy.integrate import solve_ivp
from workloads import CORES, WORKLOADS

import pdmpjax as px

WIDE = {"xla_cpu_prefer_vector_width": 512}
# Larger batches under vmap leave the cache, and wait longer for their slowest path.
VMAP_BATCH = 256


def _joined(parts):
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _vmapped(one_path, n_paths):
    size = min(VMAP_BATCH, n_paths // CORES)
    batch = jax.jit(jax.vmap(one_path), compiler_options=WIDE)
    keys = jax.random.split(jax.random.key(1), (n_paths // size, size))

    def run():
        with concurrent.futures.ThreadPoolExecutor(CORES) as threads:
            return _joined(threads.map(lambda k: jax.device_get(batch(k))[:2], keys))

    return run


def vmapped_simulate(workload, n_paths):
    def one_path(key):
        path = px.simulate(workload.model, key=key, throw=False, **workload.options())
        return path.t_final, path.n_jumps, path.xc

    return _vmapped(one_path, n_paths)


def diffrax_event(workload, n_paths):
    return _vmapped(diffrax_path(workload), n_paths)


def diffrax_path(workload):
    """One `diffeqsolve` with an `Event` per jump. It is spared the saves."""
    model, tol = workload.model, workload.tolerance
    t1, n_jumps = workload.t1 or np.inf, workload.n_jumps or np.inf

    def field(t, y, xd):
        return model.flow(t, y[0], xd), model.rates(t, y[0], xd).sum()

    def next_jump(state):
        t, xc, xd, count, dt, key = state
        key, wait_key, channel_key = jax.random.split(key, 3)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t,
            t1,
            dt,
            (xc, -jax.random.exponential(wait_key)),
            xd,
            stepsize_controller=diffrax.PIDController(tol, tol),
            event=diffrax.Event(lambda t, y, args, **_: y[1], optx.Newton(tol, tol)),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        )
        end, xc, fired = solution.ts[0], solution.ys[0][0], solution.event_mask
        rates = model.rates(end, xc, xd)
        channel = jax.random.choice(channel_key, len(rates), p=rates)
        after = model.jump(end, xc, xd, channel, key)
        dt = 2 * jnp.maximum(
            (end - t) / jnp.maximum(solution.stats["num_steps"], 1), dt / 4
        )
        return end, *after, count + fired, dt, key

    def one_path(key):
        state = 0.0, *model.initial_state(), 0, 0.01, key
        state = lax.while_loop(
            lambda s: (s[0] < t1) & (s[3] < n_jumps), next_jump, state
        )
        return state[0], state[3]

    return one_path


@functools.cache
def _processes():
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(CORES, context)


def _in_processes(work, workload, n_paths):
    job = functools.partial(work, workload.name, n_paths // CORES)
    return lambda: _joined(_processes().map(job, range(1, CORES + 1)))


def _plain_model(name):
    """The flow, the rates and the jump of a workload in NumPy."""
    if name == "gene":
        return (
            lambda x, m: [20 * m - 2 * x[0], 5 * x[0] - x[1]],
            lambda x, m: [1 if m else 2 / (1 + (x[1] / 20) ** 2)],
            lambda x, m, k: (x, 1 - m),
        )
    if name == "example 3":
        return (
            lambda x, n: [-4 * x[0] if n % 2 else 3 * x[0]],
            lambda x, n: [1 / (1 + math.exp(min(5 - x[0], 700))) + 0.1],
            lambda x, n, k: (x, n + 1),
        )
    if name == "Hawkes":
        kicks = 0.1 * np.asarray(WORKLOADS[name].model.neighbours)
        return (
            lambda x, n: 5 * (0.5 - x),
            lambda x, n: x,
            lambda x, n, k: (x + kicks[k], n),
        )

    def flow(x, d):
        v = x[0]
        return [0.0088 * d[0] * (3.7 - v) + d[1] / 150 * (-0.9 - v) + 0.1 * (0.24 - v)]

    def rates(x, d):
        gating, opening = math.exp(0.8 * (x[0] - 1)), math.exp(4.88 * x[0] - 4.752)
        sodium = [(25 - d[0]) * 0.1 * opening, 0.1 * d[0]]
        return [*sodium, (60 - d[1]) * 0.04 * gating, 0.04 * d[1] / gating]

    moves = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    return flow, rates, lambda x, d, k: (x, (d[0] + moves[k][0], d[1] + moves[k][1]))


def scipy_paths(name, n_paths, seed, **end):
    """CHV by `solve_ivp` with LSODA, one call per jump. It is spared the saves."""
    workload, rng = (
        dataclasses.replace(WORKLOADS[name], **end),
        np.random.default_rng(seed),
    )
    flow, rates, jump = _plain_model(name)
    xc0, xd0 = (np.asarray(part) for part in workload.model.initial_state())
    t1, tol = workload.t1 or np.inf, workload.tolerance

    def field(s, y, xd):
        x = y[:-1]
        return np.array([*flow(x, xd), 1]) / sum(rates(x, xd))

    def one_path():
        t, x, xd, count = 0.0, np.atleast_1d(xc0), xd0.tolist(), 0
        while count != workload.n_jumps:
            span = 0, rng.exponential()
            y = solve_ivp(
                field, span, [*x, 0], "LSODA", args=(xd,), rtol=tol, atol=tol
            ).y[:, -1]
            if (t := t + y[-1]) > t1:
                return t1, count
            sums = np.cumsum(rates(y[:-1], xd))
            x, xd = jump(y[:-1], xd, np.searchsorted(sums, rng.random() * sums[-1]))
            count += 1
        return t, count

    return tuple(np.transpose([one_path() for _ in range(n_paths)]))


def _sir_result(susceptible, recovered):
    jumps = 999 - np.asarray(susceptible) + np.asarray(recovered)
    return np.full(len(jumps), 250.0), jumps


def _rebop_paths(name, n_paths, seed):
    import rebop

    sir = rebop.Gillespie()
    sir.add_reaction(1e-4, ["S", "I"], ["I", "I"])
    sir.add_reaction(0.01, ["I"], ["R"])
    # Its inner object, because building an xarray for each path takes far longer.
    sir.gillespie.set_init({"S": 999, "I": 1})
    seeds = np.random.default_rng(seed).integers(2**62, size=n_paths).tolist()
    options = dict(params={}, sparse=None, var_names=None)
    runs = [sir.gillespie.run(250, 1, seed=seed, **options)[1] for seed in seeds]
    return _sir_result(*([run[species][-1] for run in runs] for species in "SR"))


@functools.cache
def _gillespy_solver():
    import gillespy2 as gp

    model = gp.Model()
    model.add_species(
        [
            gp.Species(s, n, mode="discrete")
            for s, n in zip("SIR", (999, 1, 0), strict=True)
        ]
    )
    model.add_parameter([gp.Parameter("a", 1e-4), gp.Parameter("b", 0.01)])
    model.add_reaction(gp.Reaction("infect", {"S": 1, "I": 1}, {"I": 2}, rate="a"))
    model.add_reaction(gp.Reaction("recover", {"I": 1}, {"R": 1}, rate="b"))
    model.timespan([0, 250])
    return gp.SSACSolver(model)


def _gillespy_paths(name, n_paths, seed):
    runs = _gillespy_solver().run(number_of_trajectories=n_paths, seed=seed)
    return _sir_result(*([run[species][-1] for run in runs] for species in "SR"))


def stochastix(workload, n_paths):
    import stochastix as stx

    laws = {"S + I -> 2 I": 1e-4, "I -> R": 0.01}
    network = stx.ReactionNetwork(
        [stx.Reaction(r, stx.kinetics.MassAction(k)) for r, k in laws.items()]
    )
    start = jnp.array([{"S": 999.0, "I": 1.0, "R": 0.0}[s] for s in network.species])

    def one_path(key):
        options = dict(T=250.0, max_steps=2000, solver=stx.DirectMethod())
        result = stx.faststochsimsolve(
            key, network, start, save_propensities=False, **options
        )
        final = dict(zip(network.species, result.x[-1], strict=True))
        return 250.0, 999 - final["S"] + final["R"]

    return _vmapped(one_path, n_paths)


scipy = functools.partial(_in_processes, scipy_paths)
rebop = functools.partial(_in_processes, _rebop_paths)
gillespy2 = functools.partial(_in_processes, _gillespy_paths)
