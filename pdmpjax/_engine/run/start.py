"""Step 1 of the paper's algorithms: a path at its start, with its features."""

import jax
import jax.numpy as jnp

from pdmpjax._engine.core import draws, events, stops
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.outputs import Recorder
from pdmpjax._engine.core.parts import Flag, all_finite, constant
from pdmpjax._engine.core.path import RUNNING, Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.features.counting import BurnIn, Progress
from pdmpjax._engine.ode.control import solver_features
from pdmpjax._model.status import Status

from .pause import onward, recalled


def features_of(problem: Problem) -> tuple[type[Feature], ...]:
    return (
        *problem.signature.features,
        *problem.method._features(),
        *[Recorder] * (problem.record is not None),
        *[BurnIn] * problem.starts_at_rest,
        *[Progress] * problem.is_limit_open,
        *solver_features(problem),
        *problem.derivative.features(problem),
    )


def start(problem: Problem, seed: Seed) -> Path:
    signature, system = problem.signature, problem.system
    xc, xd = problem.start.draw(system.method, seed)
    pause, t = problem.start.pause, problem.t0
    if pause is not None:
        t = pause.t
        seed = onward(seed, t)
    zero, none = jnp.zeros((), signature.dtype), jnp.int32(0)
    path = Path(
        t=t,
        t_carry=zero,
        xc=signature.xc.split(signature.xc.cast(xc)),
        xd=signature.xd.split(signature.xd.cast(xd)),
        hazard_left=zero,
        status=jnp.int32(RUNNING),
        seed=seed,
        n_draws=none,
        n_jumps=none,
        n_saved=none,
        next_save=stops.save_time(problem, none),
        rate_noise=zero,
        idle_steps=none,
    )
    path = path._replace(
        hazard_left=events.draw(problem, none, draws.derive(seed, Stream.WAIT, 0))
    )
    arguments_ok = problem.is_checked or _arguments_ok(problem)
    path = path.fail_if(
        ~(arguments_ok & (path.hazard_left < jnp.inf)), Status.BAD_ARGUMENT
    )
    if pause is not None:
        failed = pause.status != int(Status.OK)
        path = path._replace(status=jnp.where(failed, pause.status, path.status))
    path = path.fail_if(~all_finite(path.xc + path.xd), Status.START_NOT_FINITE)
    for status, has_fault in constant(problem.start).faults(seed):
        path = path.fail_if(has_fault, status)
    for feature in features_of(problem):
        path = recalled(problem, feature.start(problem, path), feature)
    if pause is None:
        return path
    is_late = (t > problem.t1) | (t > path.next_save)
    return path.fail_if(is_late & ~stops.has_ended(problem, path), Status.BAD_ARGUMENT)


def _arguments_ok(problem: Problem) -> Flag:
    """What the entry points cannot check when the values are traced."""
    method, t0, t1 = problem.method, problem.t0, problem.t1
    ok = (
        jnp.isfinite(t0)
        & (t1 >= t0)
        & (jnp.isfinite(t1) | (problem.n_jumps is not None))
    )
    ok &= method.rtol >= 4 * problem.eps
    for atol in jax.tree.leaves(method.atol):
        ok &= jnp.all(atol > 0)
    if method.dtmax is not None:
        ok &= method.dtmax > 0
    if (ts := problem.ts) is not None:
        inside = (ts >= t0) & (ts <= t1 + 4 * problem.eps * jnp.abs(t1))
        ok &= inside.all() & jnp.all(ts[1:] >= ts[:-1])
    return ok
