"""How far a path is from each switch of its model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pdmpjax._compilers.trace.probes import DISCONTINUOUS, TIME, Kind, Probe, Prober
from pdmpjax._compilers.trace.rounding import Noise, typical_errors
from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._engine.core.parts import Parts, Scalar
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.ode import tolerance

from .reading import probes_at

Values = Float[Array, " switches"]
Flags = Bool[Array, " switches"]

# A gap counts as zero if this share of a given `atol` could close it.
_SHARE_OF_ATOL = 1e-3


class Gaps(NamedTuple):
    """One entry for each switch. A stair has two: the edges below and above."""

    level: Values  # the probe itself
    slope: Values  # in time
    noise: Values  # the rounding error of `level`
    edge: Values  # the level at which the model switches
    is_step: Flags  # the switch is a discontinuity, and not a kink
    is_timed: Flags  # the probe moves with t alone, and not with xc

    @property
    def gap(self) -> Values:
        return self.level - self.edge

    @property
    def side(self) -> Values:
        """The sign of the gap. On the switch, the sign that it is about to have."""
        return jnp.sign(jnp.where(self.gap == 0, self.slope, self.gap))


def flatten(probes: list[Probe]) -> Values:
    copies = [1 + (probe.kind is Kind.STAIRS) for probe in probes]
    pairs = zip(probes, copies, strict=True)
    return jnp.concatenate([x.value.ravel() for x, n in pairs for _ in range(n)])


def edges(probes: list[Probe]) -> Values:
    def own(probe: Probe) -> list[Array]:
        below = jnp.floor(probe.value.ravel())
        is_stair = probe.kind is Kind.STAIRS
        return [below, below + 1] if is_stair else [jnp.zeros_like(below)]

    return jnp.concatenate([edge for probe in probes for edge in own(probe)])


def entries_where(probes: list[Probe], test: Callable[[Probe], bool]) -> np.ndarray:
    sizes = [x.value.size * (1 + (x.kind is Kind.STAIRS)) for x in probes]
    return np.repeat([test(probe) for probe in probes], sizes)


def gauge(
    problem: Problem,
    path: Path,
    kinds: frozenset[Kind],
    names: list[str],
    tables: bool = True,
) -> Callable[[Scalar, Parts, Parts], Gaps]:
    """A function from (t, xc, flow) to the `Gaps`, traced once for all its calls."""

    def measure(t: Scalar, xc: Parts, flow: Parts) -> Gaps:
        def levels(reader: Prober) -> Callable:
            def fn(t: Scalar, xc: Parts) -> tuple[Values, tuple]:
                probes = probes_at(reader, problem, path, names, t, xc)
                is_step = entries_where(probes, lambda x: x.kind in DISCONTINUOUS)
                is_timed = entries_where(probes, lambda x: x.marks == TIME)
                facts = edges(probes).astype(t.dtype), is_step, is_timed
                return flatten(probes).astype(t.dtype), facts

            return fn

        along = jnp.ones_like(t), flow
        level, slope, (edge, *flags) = jax.jvp(
            levels(Prober(kinds, tables)), (t, xc), along, True
        )
        sizes = xc
        if problem.method.atol is not None:
            pairs = zip(xc, tolerance.absolute(problem), strict=True)
            sizes = tuple(
                jnp.abs(x) + _SHARE_OF_ATOL / problem.eps * a for x, a in pairs
            )
        errors = typical_errors((t, sizes))
        _, noise, _ = jax.jvp(levels(Noise(kinds, tables)), (t, xc), errors, True)
        slope, noise = (jnp.where(jnp.isfinite(x), x, 0) for x in (slope, noise))
        noise = problem.eps * jnp.maximum(jnp.abs(noise), jnp.abs(edge))
        return Gaps(level, slope, noise, edge, *map(jnp.asarray, flags))

    return jax.jit(lambda *at: scalarised(measure, *at))
