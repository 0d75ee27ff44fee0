"""Keeping steps short enough to see the bumps, sigmoids and waves of a model.

Error control sees only what a step's stages show. So the change of each smooth probe
(see `_compilers/trace/probes.py`) in one step is limited, such that nothing can hide
between the stages. The change over its limit, the excess, counts as an error of the
step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pdmpjax._compilers.trace.plain import Plain
from pdmpjax._compilers.trace.probes import CURVES, SINGULAR, Kind, Probe, Prober
from pdmpjax._compilers.trace.rounding import Noise, typical_errors
from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core.move import end_time
from pdmpjax._engine.core.parts import Flag, Parts, Scalar, any_of, constant, largest
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import StepReviewer
from pdmpjax._engine.core.steps import Move
from pdmpjax._engine.ode.crossing import ABRUPT, Course
from pdmpjax._engine.ode.stepper import Stepper

from .reading import at_both_ends, between_jumps, probes_at, read_method, watched

# In one step an angle may turn by `_ANGLE`, about a quarter of a cycle, and an exponent
# may change by `_EXPONENT`.
_ANGLE, _EXPONENT = 1.5, 3.0
# Far from zero an exponent may also change by this share of its size. To pass zero, a
# line must change by twice the size of its nearer end, and a parabola by four times.
_SHARE = 1.25
# A divisor that does not turn may change by this factor.
_DIVISOR = 20.0
# A probe's tangent may cover this many times its distance to zero. For a parabola that
# is nine tenths of the way, so a step cannot pass one dip and end on its way to
# another.
_APPROACH = 1.8
# The excess assigned to a step that passes a pole. It about halves the next try.
_THROUGH_POLE = 3.0
# A value is as good as zero within this many of its own rounding errors.
_ROUNDINGS = 16.0
# A flow or rate that grows faster than distance^-`_ORDER` is nearing a pole.
_ORDER = 0.75


class Curves(Feature, StepReviewer):
    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls())

    def step_error(self, problem: Problem, path: Path, move: Move) -> Scalar:
        problem, path, move = constant((problem, path, move))
        names, h = watched(problem, CURVES), move.elapsed

        def changes(reader: Prober, t: Scalar, xc: Parts, *along: object) -> tuple:
            def probes(t: Scalar, xc: Parts) -> list[Probe]:
                return probes_at(reader, problem, path, names, t, xc)

            return jax.jvp(probes, (t, xc), along)

        def in_step(t: Scalar, xc: Parts, flow: Parts, h: Scalar) -> tuple:
            return changes(Prober(CURVES), t, xc, h, tuple(h * part for part in flow))

        def rounding(t: Scalar, xc: Parts) -> list[Probe]:
            return changes(Noise(CURVES), t, xc, *typical_errors((t, xc)))[1]

        assert move.flows is not None
        measure = jax.jit(lambda *at: scalarised(in_step, *at, n_inexact=2))
        first = path.t, path.xc, move.flows[0], h
        last = end_time(path, move), move.xc, move.flows[1], h
        start, end = at_both_ends(problem, measure, first, last)
        ends = list(zip(*start, *end, strict=True))
        excesses = [_excess(x[0].kind, Course(*(y.value for y in x))) for x in ends]
        excess = largest(excesses)

        def at_rounding() -> Scalar:
            """The excess without the singular points that no step can come nearer."""
            noises = scalarised(rounding, path.t, path.xc, n_inexact=2)
            is_felt, age = _is_felt(path, move), path.get(Stepper).age / h
            growth = _growth(problem, path, move)
            return largest(
                jnp.where(_may_pass(probes, noise.value, age, is_felt, growth), 0, own)
                for probes, noise, own in zip(ends, noises, excesses, strict=True)
            )

        if any(probe.kind in SINGULAR for probe in start[0]):
            is_held = excess > 1
            excess = jnp.where(is_held, if_any(is_held, at_rounding), excess)
        # The controller takes a tenth root of this, and a parabola grows as the square.
        return jnp.minimum(excess, 10).astype(h.dtype) ** 5


def _excess(kind: Kind, course: Course) -> Array:
    """A probe's change in the step, divided by the limit for its kind."""
    v0, d0, v1, d1 = course
    steepest, change = jnp.maximum(jnp.abs(d0), jnp.abs(d1)), jnp.abs(v1 - v0)
    spread = jnp.maximum(steepest, jnp.minimum(change, ABRUPT * steepest))
    nearest = jnp.minimum(jnp.abs(v0), jnp.abs(v1))
    # Across a switch the ends lie on two curves, as when a guarded power leaves zero.
    is_abrupt = change > ABRUPT * steepest
    steeper = jnp.where(jnp.abs(d0) > jnp.abs(d1), v0, v1)
    nearest = jnp.where(is_abrupt, jnp.abs(steeper), nearest)
    if kind is Kind.ANGLE:
        return _ratio(spread, _ANGLE)
    if kind is Kind.EXPONENT:
        return _ratio(spread, _EXPONENT + _SHARE * nearest)
    otherwise = _DIVISOR if kind is Kind.DIVISOR else jnp.inf
    dips = course.dips & ~(is_abrupt & (d0 == 0))
    excess = _ratio(spread, nearest * jnp.where(dips, _SHARE, otherwise))
    # An exponential decay never turns, so it may approach zero at any pace.
    decays = jnp.abs(d1 * v0 - d0 * v1) <= 0.1 * jnp.abs(d0 * v1)
    is_moot = decays | (v0 == 0) | (v1 == 0) | jnp.isinf(d0)
    approach = jnp.where(is_moot, 0, -d0 / (_APPROACH * v0))
    excess = jnp.where(approach > excess, approach, excess)
    crosses = ((v0 > 0) != (v1 > 0)) & (v0 != 0) & (v1 == v1)
    return jnp.where(crosses, _THROUGH_POLE * (kind is Kind.DIVISOR), excess)


def _ratio(spread: Array, limit: Array | float) -> Array:
    return jnp.where((spread < jnp.inf) & (limit > 0), spread / limit, 0)


def _may_pass(
    probes: tuple, noise: Array, age: Scalar, is_felt: Flag, growth: Scalar
) -> Array:
    """Whether a step may pass the point where a probe is zero. `age` is in steps.

    A path first comes as near as rounding lets it, so that it has seen whatever lies
    around that point. Then it may pass a branch point, or a pole that does not affect
    the flow and the rates. So near, a 0/0 would be all rounding error, so a step passes
    a 0/0 from further away.
    """
    kind, course = probes[0].kind, Course(*(each.value for each in probes))
    if kind not in SINGULAR:
        return jnp.array(False)
    eps, (v0, d0, v1, d1) = float(jnp.finfo(noise.dtype).eps), course
    noise = eps * jnp.where(jnp.isfinite(noise), jnp.abs(noise), 0)

    def is_within(n_roundings: float, share_of_age: float) -> Array:
        """A state near zero has no rounding of its own, so the time sets the limit."""
        reach = n_roundings * noise + share_of_age * age * jnp.abs(d0)
        return (jnp.abs(v0) <= reach) & (jnp.abs(d0) <= 10 * reach)

    if kind is Kind.BRANCH:
        return is_within(_ROUNDINGS, _ROUNDINGS * eps)
    is_pole = (v0 * jnp.sign(d0) < 0) & (growth * jnp.abs(v0) > _ORDER * jnp.abs(d0))
    passes = is_within(_ROUNDINGS, eps**1.5) & ~is_felt & ~is_pole
    # A switch may take a divisor from one sign to the other. A rounding may not.
    unexplained = jnp.abs(v1 - v0) - ABRUPT * jnp.maximum(jnp.abs(d0), jnp.abs(d1))
    passes |= ((v0 > 0) != (v1 > 0)) & (unexplained > _ROUNDINGS * noise)
    if probes[0].numerator is None:
        return passes
    n0, dn0, n1, dn1 = (each.numerator for each in probes)

    def keeps_pace(n: Array, dn: Array, v: Array, dv: Array) -> Array:
        """Whether the numerator has the same root, and of at least the same order."""
        order = (dn / n) / (dv / v)
        doubt = 8 * (eps**0.5 + noise / jnp.abs(v))
        return (jnp.abs(order - 1) <= doubt) | (order > 1.2) | ((n == 0) & (dn == 0))

    is_removable = keeps_pace(n0, dn0, v0, d0) & keeps_pace(n1, dn1, v1, d1)
    is_removable &= is_within(eps**-0.5, eps**1.5)
    # One divisor may stand under several numerators.
    extra = tuple(range(is_removable.ndim - v0.ndim))
    extra += tuple(len(extra) + k for k, n in enumerate(v0.shape) if n == 1)
    return passes | is_removable.all(extra).reshape(v0.shape)


def _growth(problem: Problem, path: Path, move: Move) -> Scalar:
    """The e-folds per step of whichever flow or rate is growing fastest."""
    assert move.flows is not None
    methods, past = between_jumps(problem.system), path.past(problem, path.t)
    names = [x for x in watched(problem, SINGULAR) if x in ("flow", "rates")]

    def values(t: Scalar, xc: Parts) -> list[Array]:
        each = (read_method(Plain(), methods[x], t, xc, past, path.xd) for x in names)
        return [part for parts, _ in each for part in parts]

    def growths(t: Scalar, xc: Parts, flow: Parts, h: Scalar) -> Scalar:
        sizes, slopes = jax.jvp(values, (t, xc), (h, tuple(h * x for x in flow)))
        ratios = (b / a for a, b in zip(sizes, slopes, strict=True))
        return largest([0 * h, *(jnp.where(jnp.isfinite(x), x, 0) for x in ratios)])

    return scalarised(
        growths, path.t, path.xc, move.flows[0], move.elapsed, n_inexact=2
    )


def _is_felt(path: Path, move: Move) -> Flag:
    """Whether a step of a few roundings changes the state, as it does only at a pole.

    The error estimate misses such a pole, since it allows for the flow's own rounding.
    """
    assert move.flows is not None
    felt = [move.used > 0.05]
    for x, first, last in zip(path.xc, *move.flows, strict=True):
        change = move.elapsed * jnp.minimum(jnp.abs(first), jnp.abs(last))
        share = jnp.where((first > 0) == (last > 0), 0.1, 1e-3)
        # The variable that passes zero itself has a steady flow.
        is_steady = jnp.abs(last - first) <= 1e-3 * jnp.abs(first)
        felt.append(((change > share * jnp.abs(x)) & ~is_steady).any())
    return any_of(felt)
