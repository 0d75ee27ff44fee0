"""Keeping steps short enough to see the bumps, sigmoids and waves of a model.

Error control follows whatever a step's stages show. So each smooth probe (see
`_trace/probes.py`) may change only so much in one step that nothing can hide between
them. How far it goes over that limit counts as an error of the step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.move import end_time
from ..._core.parts import Parts, Scalar, constant, largest
from ..._core.path import Feature, Path
from ..._core.problem import Problem
from ..._core.steps import Move
from ..._trace.probes import CURVES, Kind, Probe, Prober
from ..._trace.scalars import scalarised
from ..stepper import Stepper
from .reading import probes_at, watched

# An angle may turn by a quarter of a cycle, and an exponent change by 3.
_ANGLE, _EXPONENT = 1.5, 3.0
# Far from zero an exponent may also change by this share of its size. To pass zero, a
# line must change by twice the size of its nearer end, and a parabola by four times.
_SHARE = 1.25
# A divisor that does not turn may change by this factor.
_DIVISOR = 20.0
# A removable 0/0 is approached this near, as a share of the time since the last jump.
# Nearer, it would be all rounding.
_NEAR_POLE = 1e-3
# A change of this many times what the slopes account for comes from a switch.
ABRUPT = 8


class Curves(Feature):
    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls())

    def step_error(self, problem: Problem, path: Path, move: Move) -> Scalar:
        problem, path, move = constant((problem, path, move))
        names, h = watched(problem, CURVES), move.elapsed

        def probes(t: Scalar, xc: Parts) -> list[Probe]:
            return probes_at(Prober(CURVES), problem, path, names, t, xc)

        def with_changes(t: Scalar, xc: Parts, flow: Parts, h: Scalar) -> tuple:
            return jax.jvp(probes, (t, xc), (h, tuple(h * part for part in flow)))

        assert move.flows is not None
        measure = jax.jit(lambda *at: scalarised(with_changes, *at, n_inexact=2))
        start = measure(path.t, path.xc, move.flows[0], h)
        end = measure(end_time(path, move), move.xc, move.flows[1], h)
        is_near = h < _NEAR_POLE * path.get(Stepper).age
        excess = largest(
            _excess(a, da, b, db, is_near)
            for a, da, b, db in zip(*start, *end, strict=True)
        )
        # The controller takes a tenth root of this, and a parabola grows as the square.
        return jnp.minimum(excess, 10).astype(h.dtype) ** 5


def _dips(v0: Array, d0: Array, v1: Array, d1: Array) -> Array:
    """Whether a value heads for zero at the start of the step, and away at its end."""
    return ((v0 > 0) != (d0 > 0)) & ((v1 > 0) == (d1 > 0))


def _excess(a: Probe, da: Probe, b: Probe, db: Probe, is_near: Array) -> Array:
    """A probe's change over its limit, from its values and slopes at the two ends."""
    kind, v0, d0, v1, d1 = a.kind, a.value, da.value, b.value, db.value
    steepest, change = jnp.maximum(jnp.abs(d0), jnp.abs(d1)), jnp.abs(v1 - v0)
    spread = jnp.maximum(steepest, jnp.minimum(change, ABRUPT * steepest))
    nearest = jnp.minimum(jnp.abs(v0), jnp.abs(v1))
    # Across a switch the ends lie on two curves, as when a guarded power leaves zero.
    steeper = jnp.where(jnp.abs(d0) > jnp.abs(d1), v0, v1)
    nearest = jnp.where(change > ABRUPT * steepest, jnp.abs(steeper), nearest)
    if kind is Kind.ANGLE:
        limit = _ANGLE
    elif kind is Kind.EXPONENT:
        limit = _EXPONENT + _SHARE * nearest
    else:
        limit = nearest * jnp.where(_dips(v0, d0, v1, d1), _SHARE, _DIVISOR)
        is_free = (v0 > 0) != (v1 > 0)  # a true pole there is no narrow one
        if a.numerator is not None:
            over: list = [each.numerator for each in (a, da, b, db)]
            is_free |= is_near & _dips(*over)
        spread = jnp.where(is_free, 0, spread)
    # A quotient that is read twice would take a kernel of its own.
    is_known = (spread < jnp.inf) & (limit > 0)
    return jnp.where(is_known, spread / limit, 0)
