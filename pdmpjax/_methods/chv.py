from typing import Any

import equinox as eqx

from .._path.problem import Method


class CHV(Method):
    """The true jump method by Veltz's change of variable. It needs no bound.

    Attributes:
        solver: Any adaptive diffrax solver, or `AutoStiff()`. Default: `Tsit5()`.
        rtol: The relative tolerance. Default: 1e-7 in float64, 1e-5 in float32.
        atol: The absolute tolerance. Default: `rtol / 100`.
        dtmax: The longest step in time. Give it if a rate or the flow has short pulses.
        max_steps: The most solver steps between two jumps before the path fails.
        sample_rate: The rate of an added Poisson process that samples the flow. The
            samples enter the record as `JumpKind.SAMPLE` and do not count as jumps.
        max_samples: The rows that the record keeps for those samples.
    """

    sample_rate: Any = eqx.field(default=None, kw_only=True)
    max_samples: int = eqx.field(default=4096, kw_only=True, static=True)

    def _sampling(self) -> tuple[Any, int]:
        return self.sample_rate, 0 if self.sample_rate is None else self.max_samples
