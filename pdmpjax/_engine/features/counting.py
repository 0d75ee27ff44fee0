"""From when a path's jumps count, and how many it may make."""

import jax.numpy as jnp

from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core.parts import Count, Flag, Scalar, constant
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import EventSource, JumpObserver
from pdmpjax._engine.core.steps import Outcome
from pdmpjax._model.status import Status

# Half of the largest int32, the type of a count of jumps.
_MOST_JUMPS = 2**30


class BurnIn(Feature, EventSource, JumpObserver):
    """Makes `n_jumps` negative before the time 0. So the burn-in reaches no limit on
    jumps, and the jumps after 0 do not repeat the keys of earlier jumps."""

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        count = jnp.where(path.t < 0, -_MOST_JUMPS, path.n_jumps)
        return path._replace(n_jumps=count).put(cls())

    def next_stop(self, problem: Problem, path: Path) -> Scalar:
        return jnp.where(path.is_counting, jnp.inf, 0).astype(path.t.dtype)

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        begins = (path.t >= 0) & ~path.is_counting
        return path._replace(n_jumps=jnp.where(begins, 0, path.n_jumps))


class Progress(Feature, JumpObserver):
    """Raises the limit by another `max_jumps` if the path, at the pace of its last
    `max_jumps` jumps, would reach `t1` within `_MOST_JUMPS`. A path that explodes soon
    fails this test."""

    limit: Count
    granted_at: Scalar

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls(problem.max_jumps, constant(path.t)))

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        is_due = outcome.jumped & (path.n_jumps >= self.limit)
        t, t1, then = constant((path.t, problem.t1, self.granted_at))

        def reviewed() -> tuple[Progress, Flag]:
            grants_left = (_MOST_JUMPS - self.limit) // problem.max_jumps
            is_steady = t1 - t < (t - then) * grants_left.astype(t.dtype)
            limit = self.limit + jnp.where(is_due, problem.max_jumps, 0)
            return Progress(limit, jnp.where(is_due, t, then)), is_due & ~is_steady

        new, fails = if_any(is_due, reviewed, lambda: (self, jnp.array(False)))
        return path.put(new).fail_if(fails, Status.MAX_JUMPS)
