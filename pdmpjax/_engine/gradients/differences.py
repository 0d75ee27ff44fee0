"""Gradients by central differences, on common random draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from pdmpjax._compilers.xla.private import is_traced
from pdmpjax._compilers.xla.settings import own_settings
from pdmpjax._engine.core.parts import Count
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Derivative, Problem
from pdmpjax._engine.core.roles import JumpObserver, KeyCounter
from pdmpjax._engine.core.steps import Outcome
from pdmpjax._engine.core.system import JUMP_METHODS
from pdmpjax._model.solution import JumpKind

from .chosen import ChosenLeaves, no_tangent, perturbed
from .refusal import SECOND_DERIVATIVE, refuse_derivatives
from .step_search import Reading, Search, Slope, bounds_for, find_slope

# Two steps agree if their slopes differ by at most this share. The error of the shorter
# step's slope is then a third of that difference.
AGREEMENT = 0.1
# A mean that changes by fewer roundings than this has not changed.
_ROUNDINGS = 100
NO_STEP_AGREES = (
    "The differences did not settle at any step, so the mean may have no slope here. "
    "The gradient is that of the best step, and its `bias` says how far off it may be."
)


class Differences(eqx.Module):
    """Differentiate by running nearby parameters on the same random draws.

    It works for every model that can be simulated. A long step gives a bias and a
    short one a variance, so each parameter's step is checked against one twice as long,
    and changed until they agree.

    Attributes:
        step: The relative change of each parameter to try first, up and down.
    """

    step: float = eqx.field(default=0.05, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if (
            not isinstance(self.step, int | float | np.floating)
            or not 0 < self.step < 1
        ):
            raise ValueError(
                f"`step` is relative, and must lie between 0 and 1; got {self.step!r}."
            )


def check_gradient(gradient: object) -> None:
    is_exact = isinstance(gradient, str) and gradient == "exact"
    if not (is_exact or isinstance(gradient, Differences | None)):
        raise TypeError(
            f'`gradient` must be None, "exact" or px.Differences(), got {gradient!r}.'
        )


class Coupled(Derivative):
    """A plain run, whose paths stay close to those at nearby parameters."""

    def features(self, problem: Problem) -> tuple[type, ...]:
        return (CountsByKind,)


class CountsByKind(Feature, JumpObserver, KeyCounter):
    """Each kind of jump counts its own keys, so one more of a kind shifts no other."""

    counted: tuple[Count, ...]

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls((jnp.int32(0),) * len(JUMP_METHODS)))

    def key_counter(self, kind: JumpKind) -> Count:
        return len(JUMP_METHODS) * self.counted[kind] + int(kind)

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        counted = (n + (outcome.kind == kind) for kind, n in enumerate(self.counted))
        return path.put(CountsByKind(tuple(counted)))


class Sample(NamedTuple):
    """The results of one run of all paths."""

    values: PyTree  # of floats
    status: Int[Array, " paths"]
    t_final: Array
    watched: Float[Array, "groups entries"]  # means, which decide the steps


def differenced(
    run: Callable[[Any, Derivative], Sample],
    inputs: PyTree,
    step: float,
    warn: Callable | None,
) -> tuple[Sample, PyTree]:
    """`run(inputs)`, whose values are differentiated by central differences. Also gives
    zeros whose derivative is the estimated bias of those differences."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)

    def at(arrays: PyTree, derivative: Derivative) -> Sample:
        return run(eqx.combine(arrays, rest), derivative)

    def plain(arrays: PyTree) -> tuple[Sample, PyTree]:
        sample = at(arrays, Derivative())
        return sample, jax.tree.map(jnp.zeros_like, sample.values)

    @own_settings()
    def rule(primals: tuple, tangents: tuple) -> tuple:
        point = refuse_derivatives(primals[0], SECOND_DERIVATIVE)
        given, (sample, zeros) = perturbed(tangents[0]), plain(point)
        chosen = ChosenLeaves(tuple(given))
        flat, unflatten = ravel_pytree(chosen.get(point))

        def nearby(flat: Array) -> Sample:
            return at(chosen.put(point, unflatten(flat)), Coupled())

        found = _slopes(nearby, flat, step, is_traced(point))
        slopes, biases, is_lost = found.slope, found.bias, found.misfit == jnp.inf
        path, cause, t = (x[jnp.argmax(is_lost)] for x in found.failure)
        cause = jnp.where(is_lost.any(), cause, 0)
        if warn is not None:
            warn(((found.misfit > 1) & ~is_lost).any(), NO_STEP_AGREES)
        change = ravel_pytree(list(given.values()))[0]
        moved, bias = jax.tree.map(
            lambda x: jnp.tensordot(change.astype(x.dtype), x, 1), (slopes, biases)
        )
        failed = (
            (sample.status == 0)
            & (cause != 0)
            & (jnp.arange(len(sample.status)) == path)
        )
        sample = sample._replace(
            status=jnp.where(failed, cause, sample.status),
            t_final=jnp.where(failed, t, sample.t_final),
        )
        return (sample, zeros), (no_tangent(sample)._replace(values=moved), bias)

    with_rule = jax.custom_jvp(plain)
    with_rule.defjvp(rule, symbolic_zeros=True)
    return with_rule(arrays)


def _slopes(
    run: Callable[[Array], Sample], point: Array, share: float, traced: bool
) -> Slope:
    """The `Slope` along each entry of `point`, stacked on a leading axis."""

    def read(point: Array) -> Reading:
        values, status, t_final, watched = run(point)
        worst = jnp.argmax(status)
        failure = worst, status[worst], t_final[worst]
        return Reading(values, watched, status[worst] == 0, failure)

    centre = read(point)
    floor = _ROUNDINGS * jnp.finfo(point.dtype).eps * jnp.abs(centre.watched).mean(0)
    floor = floor if traced else np.asarray(floor)

    def along(direction: Array) -> Slope:
        # At the first step, no parameter changes its sign.
        wider = min(2, (1 + share) / (2 * share))
        first, longest = bounds_for(point @ direction, share)
        search = Search(
            first, longest, AGREEMENT, lambda _: floor, wider, finds_order=True
        )
        return find_slope(lambda x: read(point + x * direction), centre, search, traced)

    directions: Any = np.eye(point.size, dtype=point.dtype)
    if traced:
        return lax.map(along, directions)
    return jax.tree.map(lambda *xs: np.stack(xs), *map(along, directions))
