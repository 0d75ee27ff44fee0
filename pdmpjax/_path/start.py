"""Step 1 of the paper's algorithms: the initial state of a path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._model.status import Status
from . import boundaries, clocks, control, delays, draws, events, history, rates, stops
from .draws import Seed, Stream
from .fusion import pin
from .parts import all_finite
from .problem import RUNNING, Flag, Path, Problem


class Start(NamedTuple):
    """Each part is a state or a function of a key. `joint` gives both at once."""

    xc: Any = None
    xd: Any = None
    joint: Any = None
    from_model: bool = False

    def draw(
        self, method: Callable[[str], Callable], seed: Seed
    ) -> tuple[PyTree, PyTree]:
        def value(part: Any, index: int) -> Any:
            key = draws.key_for(seed, Stream.START, index)
            return part(key) if callable(part) else part

        pair = (value(self.xc, 0), value(self.xd, 1))
        if self.joint is not None:
            pair = value(self.joint, 0)
        if self.from_model:
            pair = method("initial_state")()
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(
                "`initial_state`, or a function given as `xc0` with no `xd0`, must "
                "return the pair (xc0, xd0). For a random xc0 alone, pass `xd0` too."
            )
        return as_arrays("xc0", pair[0]), as_arrays("xd0", pair[1])


def is_array_literal(value: Any) -> bool:
    """A list of numbers, or of such lists, stands for an array and not for a pytree."""
    return isinstance(value, list) and all(
        is_array_literal(item) or np.isscalar(item) or getattr(item, "ndim", 1) == 0
        for item in value
    )


def as_arrays(name: str, tree: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError, OverflowError) as error:
            raise TypeError(
                f"`{name}` must be a number, array or pytree of them, got {leaf!r}."
            ) from error
        if array.dtype.kind not in "biuf" or array.dtype == np.float16:
            raise TypeError(
                f"`{name}` must hold booleans, integers, float32 or float64, got "
                f"{array.dtype}. Write a complex state as two real ones."
            )
        return array

    return jax.tree.map(convert, tree, is_leaf=is_array_literal)


def start(problem: Problem, seed: Seed) -> Path:
    signature, system = problem.signature, problem.system
    xc, xd = problem.start.draw(system.method, seed)
    zero, none = jnp.zeros((), signature.dtype), jnp.int32(0)
    path = Path(
        t=problem.t0,
        t_carry=zero,
        xc=signature.xc.split(signature.xc.cast(xc)),
        xd=signature.xd.split(signature.xd.cast(xd)),
        left=zero,
        status=jnp.int32(RUNNING),
        seed=seed,
        n_draws=none,
        n_jumps=none,
        n_saved=none,
        next_save=stops.save_time(problem, none),
        rate_noise=zero,
        idle_steps=none,
        n_samples=None if problem.method._sampling()[0] is None else none,
        queue=delays.empty(problem) if system.has("delay") else None,
        log_likelihood=zero if problem.derivative == "score" else None,
    )
    path = path._replace(
        left=events.draw(problem, none, pin(draws.derive(seed, Stream.WAIT, 0)))
    )
    arguments_ok = problem.is_checked or _arguments_ok(problem)
    path = path.fail_if(~(arguments_ok & (path.left < jnp.inf)), Status.BAD_ARGUMENT)
    path = path.fail_if(~all_finite(path.xc + path.xd), Status.START_NOT_FINITE)
    path = _start_forced(problem, path)
    if problem.method._thinning != "never":
        path = path._replace(thinning=rates.Bound(jnp.array(False), zero, path.t, none))
        path = rates.renew_bound(problem, path, jnp.array(True))
    if clocks.closed_form(problem) != "always":
        rate = rates.checked(problem, path)[1].intensity
        path = path._replace(stepper=control.first_stepper(problem, path, rate))
    return path


def _arguments_ok(problem: Problem) -> Flag:
    """What the entry points cannot check when the values are traced."""
    method, t0, t1 = problem.method, problem.t0, problem.t1
    ok = (
        jnp.isfinite(t0)
        & (t1 >= t0)
        & (jnp.isfinite(t1) | (problem.n_jumps is not None))
    )
    ok &= (method.rtol >= 4 * problem.eps) & (method.atol > 0)
    if method.dtmax is not None:
        ok &= method.dtmax > 0
    if (ts := problem.ts) is not None:
        inside = (ts >= t0) & (ts <= t1 + 4 * problem.eps * jnp.abs(t1))
        ok &= inside.all() & jnp.all(ts[1:] >= ts[:-1])
    return ok


def _start_forced(problem: Problem, path: Path) -> Path:
    signature, system = problem.signature, problem.system
    if signature.n_lags:
        path = history.start(problem, path)
    if signature.n_scheduled:
        times = system.times("scheduled_times")
        path = path._replace(n_scheduled=jnp.sum(times < path.t, dtype=jnp.int32))
        ordered = jnp.all(times[1:] >= times[:-1]) & ~jnp.isnan(times[0])
        path = path.fail_if(~ordered, Status.BAD_SCHEDULE)
    if signature.n_boundaries:
        path = boundaries.start(problem, path)
    if system.has("ends"):
        path = path._replace(ended=events.model_ends(problem, path))
    elif signature.n_boundaries and not system.has("boundary_jump"):
        path = path._replace(ended=jnp.array(False))
    return path
