"""What the solver remembers from one step to the next."""

import jax.numpy as jnp
from jax import lax

from pdmpjax._engine.core import rates
from pdmpjax._engine.core.parts import Count, Flag, Scalar, largest
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import JumpObserver
from pdmpjax._engine.core.steps import Outcome

from . import tolerance


class Stepper(Feature, JumpObserver):
    dt: Scalar  # always a time, so that it carries over jumps and changes of clock
    recent_dt: Scalar  # about the longest of the last few dozen steps
    age: Scalar  # the time since the last jump
    forces_time_clock: Flag  # the last step was cut, or its dependent clock failed
    n_steps: Count
    n_rejected: Count
    n_held_at_zero: Count  # rejections in a row of a component that would leave zero

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        dt, zero = _first_dt(problem, path), jnp.int32(0)
        age, forces_time_clock = jnp.zeros_like(dt), jnp.array(False)
        return path.put(cls(dt, dt, age, forces_time_clock, zero, zero, zero))

    @property
    def proven_dt(self) -> Scalar:
        """A step size that has worked since the last jump."""
        return jnp.minimum(self.recent_dt, self.age)

    def instant(self, problem: Problem, to_stop: Scalar | float = jnp.inf) -> Scalar:
        """A step too short to matter, even if all that it changes is wrong."""
        # Right after a jump the step is a guess, which may be far beyond the next stop.
        guess = jnp.minimum(self.recent_dt, to_stop)
        usual = jnp.where(self.age > 0, self.proven_dt, guess)
        return tolerance.negligible_share(problem) * usual

    def counted(self, elapsed: Scalar, tried: Flag, accepted: Flag) -> "Stepper":
        return self.replace(
            age=self.age + jnp.where(accepted, elapsed, 0),
            n_steps=self.n_steps + tried,
            n_rejected=self.n_rejected + (tried & ~accepted),
        )

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        dt = self.dt
        if (
            problem.signature.needs_valid_states
        ):  # too long a step could try invalid states
            dt = jnp.where(
                outcome.jumped, jnp.minimum(dt, _first_dt(problem, path)), dt
            )
        age, held = (
            jnp.where(outcome.jumped, 0, x) for x in (self.age, self.n_held_at_zero)
        )
        return path.put(self.replace(dt=dt, age=age, n_held_at_zero=held))

    def counts(self) -> dict[str, Count]:
        return {"n_steps": self.n_steps, "n_rejected": self.n_rejected}


def _first_dt(problem: Problem, path: Path) -> Scalar:
    """A hundredth of the shortest time scale in sight."""
    rate = rates.checked(problem, path)[1].intensity
    flow = problem.system.flow(path.t, path.xc, path.xd, path.past(problem, path.t))
    outer = jnp.fmin(1 / rate, 0.1 * (problem.t1 - path.t))
    # The relative speed |f / x| of each component, unless x is too near zero for that.
    parts = zip(flow, path.xc, tolerance.absolute(problem), strict=True)
    speeds = [jnp.where(jnp.abs(x) > atol, jnp.abs(f / x), 0) for f, x, atol in parts]
    inner = 1 / largest([*speeds, 0 * path.t])
    least = jnp.where(outer < jnp.inf, 1e-9 * outer, 0)
    dt = 0.01 * jnp.fmin(outer, jnp.fmax(inner, least))
    # With no scale at all any guess will do: steps shrink or grow geometrically.
    dt = jnp.where((dt > 0) & (dt < jnp.inf), dt, 1e-6).astype(path.t.dtype)
    return lax.stop_gradient(dt)
