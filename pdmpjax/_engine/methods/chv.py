"""Veltz's change of variable (arXiv:1504.06873), generalised to two clocks.

With F the flow, R the total rate and H its integral, a path between jumps solves

    d(xc, t, H)/ds = (F, 1, R) / w.

Theorem 1 of the paper is w = R: then s is H, and the solve over s in [0, S_n] ends
exactly on the next jump. With w = 1, s is the time, and the solve ends exactly on the
next stop and passes through R = 0. Each step takes the clock whose target looks nearer,
so that no root is ever searched for.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Method, Problem
from pdmpjax._engine.core.roles import EventSource, ExtraDraws, JumpObserver
from pdmpjax._engine.core.steps import Outcome, PendingEvent, StepPlan
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status


class ChangeOfVariable(Method):
    """The methods that reach a jump by stepping in H, with no root finding."""

    def _takes_chv_clock(self, rate: Scalar, horizon: Scalar, left: Scalar) -> Flag:
        return rate * horizon > left

    def _speeds(self, plan: StepPlan, rate: Scalar) -> tuple[Scalar, Scalar]:
        dt_ds = 1 / jnp.where(plan.chv, rate, 1)
        return dt_ds, jnp.where(plan.chv, dt_ds, rate)


class CHV(ChangeOfVariable):
    """The true jump method by Veltz's change of variable. It needs no bound.

    Attributes:
        solver: Any adaptive diffrax solver, or `AutoStiff()`. Default: Tsit5, and
            outside `jit` `AutoStiff()` once the flow proves stiff.
        rtol: The relative tolerance. Default: 1e-7 in float64, 1e-5 in float32.
        atol: The absolute tolerance: a number, or shaped like `xc`. By default there is
            none, so that units do not matter.
        dtmax: The longest step in time. Give it if a callback hides short pulses.
        max_steps: The most solver steps between two jumps before the path fails.
        sample_rate: The rate of an added Poisson process that samples the flow. The
            samples enter the record as `JumpKind.SAMPLE` and do not count as jumps.
        max_samples: The rows that the record keeps for those samples.
    """

    sample_rate: Any = eqx.field(default=None, kw_only=True)
    max_samples: int = eqx.field(default=4096, kw_only=True, static=True)

    def _features(self) -> tuple[type, ...]:
        return () if self.sample_rate is None else (Sampling,)

    def _extra_rows(self) -> int:
        return 0 if self.sample_rate is None else self.max_samples


class Sampling(Feature, ExtraDraws, EventSource, JumpObserver):
    """An added channel that changes nothing (section 3.1 of the paper)."""

    n_samples: Count

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls(jnp.int32(0)))

    def intensity(self, problem: Problem, rate: Scalar) -> Scalar:
        method: Any = problem.method
        return rate + method.sample_rate

    def event(
        self, problem: Problem, path: Path, free: Flag, unfired: Flag
    ) -> PendingEvent:
        return PendingEvent(JumpKind.SAMPLE, unfired, jnp.int32(-1))

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        sampled = outcome.kind == JumpKind.SAMPLE
        if problem.record is not None and problem.record.only is None:
            full = self.n_samples >= problem.method._extra_rows()
            path = path.fail_if(sampled & full, Status.MAX_SAMPLES)
        return path.put(Sampling(self.n_samples + (sampled & path.running)))
