"""A user's diffrax solver, made ready to be stepped by either loop.

The wrappers keep no state between steps, so jumps, rejections and changes of clock need
no care. That costs one evaluation of the field per step.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core.parts import Scalar, select
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.steps import Estimates, Point

from . import clocks, implicit, tolerance
from .clocks import FieldArgs
from .watching.onset import Onset, first_step


class AutoStiff(eqx.Module):
    """A choice of `solver` that moves only the stiff paths to an implicit solver.

    A path switches once stability, not accuracy, has limited its steps for a while
    and many more lie ahead. It goes back once that is no longer so.

    Attributes:
        explicit: The solver that each path starts with.
        implicit: The solver for stiff stretches.
    """

    explicit: diffrax.AbstractSolver = eqx.field(
        default_factory=diffrax.Tsit5, kw_only=True
    )
    implicit: diffrax.AbstractSolver = eqx.field(
        default_factory=diffrax.Kvaerno5, kw_only=True
    )


class _Stateless(diffrax.AbstractAdaptiveSolver):
    solver: Any
    term_structure: ClassVar = diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> Callable:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        args: Any,
        solver_state: None = None,
        made_jump: Any = True,
    ) -> Any:
        # diffrax hands the controller whatever stands in the place of the error.
        y1, estimates, dense = self.attempt(terms, t0, t1, y0, args)
        return y1, estimates, dense, None, diffrax.RESULTS.successful

    def attempt(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Point,
        args: FieldArgs,
    ) -> tuple[Point, Estimates, dict[str, PyTree]]:
        """The new point, `Estimates` and dense output. A failure's error is inf."""
        raise NotImplementedError


def _flow_noise(s: Scalar, y: Point, args: FieldArgs) -> PyTree:
    problem, path, plan = args
    t = clocks.time_within(problem, path, plan, jnp.where(plan.chv, y.dependent, s))
    return tolerance.flow_noise(problem, path, t, y.xc)


class _Delegated(_Stateless):
    """Steps any diffrax solver through the solver's own `step`."""

    @property
    def interpolation_cls(self) -> Callable:
        def shaped(t0: Scalar, t1: Scalar, dense: PyTree, like: PyTree) -> Any:
            return _ShapedInterpolation(
                self.solver.interpolation_cls(t0=t0, t1=t1, **dense), like
            )

        return shaped

    def attempt(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        # diffrax's steps take no empty tuple in the state, and only arrays as `args`.
        leaves, structure = jax.tree.flatten(y0)

        def field(t: ArrayLike, y: PyTree, _: object) -> list:
            return jax.tree.leaves(terms.vf(t, structure.unflatten(y), args))

        inner, flat = self.solver, diffrax.ODETerm(field)
        while isinstance(inner, diffrax.AbstractWrappedSolver):
            inner = inner.solver
        if isinstance(getattr(inner, "tableau", None), diffrax.MultiButcherTableau):
            # An implicit-explicit solver gets the whole field as its implicit part.
            nothing = diffrax.ODETerm(lambda t, y, _: jax.tree.map(jnp.zeros_like, y))
            flat = diffrax.MultiTerm(nothing, flat)
        state = self.solver.init(flat, t0, t1, leaves, None)
        y1, error, dense, _, result = self.solver.step(
            flat, t0, t1, leaves, None, state, True
        )
        failed = result != diffrax.RESULTS.successful
        error = [jnp.where(failed, jnp.inf, part) for part in error]
        y1, error = structure.unflatten(y1), structure.unflatten(error)
        first, last = terms.vf(t0, y0, args), terms.vf(t1, y1, args)
        damped = first
        if isinstance(inner, diffrax.AbstractImplicitSolver):
            # The slopes of stiff components are mostly noise, so the chord is used.
            chord = jax.tree.map(lambda a, b: (b - a) / (t1 - t0), y0, y1)
            damped = last = select(t1 > t0, chord, first)
        estimates = Estimates(error, first, last, damped, _flow_noise(t0, y0, args))
        return y1, estimates, {"dense": dense, "like": y0}


class _ShapedInterpolation(eqx.Module):
    flat: diffrax.AbstractLocalInterpolation
    like: Any

    def evaluate(self, t: Scalar) -> Point:
        return jax.tree.structure(self.like).unflatten(self.flat.evaluate(t))


class _Unrolled(_Stateless):
    """An explicit Runge-Kutta step as straight-line code, which diffrax's is not."""

    def attempt(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Point,
        args: FieldArgs,
    ) -> tuple[Point, Estimates, dict[str, PyTree]]:
        tableau, h = self.solver.tableau, t1 - t0

        def plus(start: Point, weights: np.ndarray, slopes: list[Point]) -> Point:
            def one(x: Array, *ks: Any) -> Array:
                used = [float(w) * k for w, k in zip(weights, ks, strict=True) if w]
                return x + h * functools.reduce(operator.add, used) if used else x

            return jax.tree.map(one, start, *slopes)

        slope = jax.jit(lambda t, y: terms.vf(t, y, args))  # traced once for all stages
        if args[0].signature.is_long:
            y, slopes = _stages_in_a_loop(tableau, slope, t0, t1, y0)
        else:
            y, slopes = y0, [slope(t0, y0)]
            for c, row in zip(tableau.c, tableau.a_lower, strict=True):
                y = plus(y0, row, slopes)
                slopes.append(slope(t1 if c == 1 else t0 + float(c) * h, y))
        error = plus(jax.tree.map(jnp.zeros_like, y0), tableau.b_error, slopes)
        if not tableau.ssal:
            y = plus(y0, tableau.b_sol, slopes)
        stages = jax.tree.map(lambda *ks: h * jnp.stack(ks), *slopes)
        first, last = slopes[0], slopes[-1] if tableau.fsal else slope(t1, y)
        estimates = Estimates(error, first, last, first, _flow_noise(t0, y0, args))
        return y, estimates, {"y0": y0, "y1": y, "k": stages}


def _stages_in_a_loop(
    tableau: diffrax.ButcherTableau,
    slope: Callable[[Scalar, Point], Point],
    t0: Scalar,
    t1: Scalar,
    y0: Point,
) -> tuple[Point, list[Point]]:
    """The point of the last stage, and all slopes. The field is compiled only once.

    The slopes so far are kept newest first, so that none is written by index.
    """
    h, n_stages = t1 - t0, tableau.num_stages

    def stage(state: tuple, row: tuple) -> tuple[tuple, None]:
        slopes, (c, weights) = state[1], row

        def one(x: Array, *ks: Array) -> Array:
            return x + h * sum(map(jnp.multiply, weights, ks))

        y = jax.tree.map(one, y0, *slopes)
        new = slope(jnp.where(c == 1, t1, t0 + c * h), y)
        return (y, (new, *slopes[:-1])), None

    columns = implicit.newest_first([np.zeros(0), *tableau.a_lower], n_stages, h.dtype)
    table = np.array([0, *tableau.c], h.dtype), columns
    blank = (jax.tree.map(jnp.zeros_like, y0),) * n_stages
    (y, slopes), _ = lax.scan(stage, (y0, blank), table)
    return y, list(reversed(slopes))


class _Implicit(_Stateless):
    @property
    def interpolation_cls(self) -> Callable:
        return diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def attempt(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Point,
        args: FieldArgs,
    ) -> tuple[Point, Estimates, dict[str, PyTree]]:
        problem, _, plan = args
        noise = _flow_noise(t0, y0, args)
        zeros = jax.tree.map(jnp.zeros_like, y0)

        @functools.cache
        def damped_noise(damp: Callable) -> PyTree:
            left = noise and damp(zeros._replace(xc=noise)).xc
            return left and tuple(map(jnp.abs, left))

        def floor(first: Point, damp: Callable) -> Point:
            elapsed = jnp.where(plan.chv, first.dependent, t1 - t0)
            xc = tolerance.allowed(problem, zeros.xc, damped_noise(damp), elapsed)
            unit = jnp.where(plan.chv, jnp.abs(first.dependent), 1)
            others = jax.tree.map(
                lambda x: x + tolerance.of_clock(problem, 1.0), zeros.integrals
            )
            return Point(xc, tolerance.of_clock(problem, unit), others)

        step = implicit.step(
            problem,
            implicit.esdirk_tableau(self.solver),
            lambda t, y: terms.vf(t, y, args),
            (t0, t1),
            y0,
            floor,
        )
        per_clock = 1 / jnp.where(t1 > t0, t1 - t0, 1)
        first, last, damped = jax.tree.map(lambda x: x * per_clock, step.changes)
        estimates = Estimates(
            step.error, first, last, damped, lax.stop_gradient(damped_noise(step.damp))
        )
        return step.end, estimates, {"y0": y0, "y1": step.end, "k": step.stages}


class _Switching(_Stateless):
    """Takes the implicit step where the plan, the last of `args`, asks for it."""

    implicit: _Stateless

    @property
    def interpolation_cls(self) -> Callable:
        def either(
            t0: Scalar, t1: Scalar, stiff: Any, explicit: PyTree, implicit: PyTree
        ) -> Any:
            return _EitherInterpolation(
                stiff,
                self.solver.interpolation_cls(t0=t0, t1=t1, **explicit),
                self.implicit.interpolation_cls(t0=t0, t1=t1, **implicit),
            )

        return either

    def attempt(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Point,
        args: FieldArgs,
    ) -> tuple[Point, Estimates, dict[str, PyTree]]:
        plan = args[-1]
        assert plan.implicit is not None
        stiff = plan.implicit & plan.active
        # The other paths of a batch take an empty step, which converges at once.
        end = jnp.where(stiff, t1, t0)
        solve = functools.partial(self.implicit.attempt, terms, t0, end, y0, args)
        *slow, slow_dense = if_any(stiff, solve)
        *fast, fast_dense = self.solver.attempt(terms, t0, t1, y0, args)
        dense = {"stiff": stiff, "explicit": fast_dense, "implicit": slow_dense}
        return *select(stiff, slow, fast), dense


class _EitherInterpolation(eqx.Module):
    stiff: Any
    explicit: diffrax.AbstractLocalInterpolation
    implicit: diffrax.AbstractLocalInterpolation

    def evaluate(self, t: Scalar) -> Point:
        return select(self.stiff, self.implicit.evaluate(t), self.explicit.evaluate(t))


class _WithOnset(_Stateless):
    """At an `Onset` the solver gets a constant field: the mean over the first step."""

    def attempt(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Point,
        args: FieldArgs,
    ) -> tuple[Point, Estimates, dict[str, PyTree]]:
        problem, path, plan = args
        is_on, h = path.get(Onset).is_on, t1 - t0
        # The other paths take no such step, and no NaN of it may reach their gradient.
        own = problem.derivative.only_if(is_on, (problem.system, path, plan, h))
        setting = dataclasses.replace(problem, system=own[0])
        first = if_any(is_on, lambda: first_step(setting, *own[1:]))
        inside = select(is_on, first.stop, plan.stop)

        def field(s: Any, y: Point, _: FieldArgs) -> Point:
            s, y = select(is_on, (first.span, first.inside), (s, y))
            usual = terms.vf(s, y, (problem, path, plan._replace(stop=inside)))
            return select(is_on, first.slope, usual)

        end, estimates, dense = self.solver.attempt(
            diffrax.ODETerm(field), t0, t1, y0, args
        )
        error = select(
            is_on, jax.tree.map(lambda x: h * x, first.error), estimates.error
        )
        return end, estimates._replace(error=error), dense


def prepare(problem: Problem) -> _Stateless:
    solver = problem.method.solver
    if isinstance(solver, AutoStiff):
        pair = solver.explicit, solver.implicit
        solver = _Switching(*(_wrap(problem, each) for each in pair))
    else:
        solver = _wrap(problem, solver)
    return _WithOnset(solver) if Onset.is_needed(problem) else solver


def _wrap(problem: Problem, solver: Any) -> _Stateless:
    if (
        # A wrapped solver passes `isinstance` for whatever it wraps.
        issubclass(type(solver), diffrax.AbstractERK)
        and isinstance(solver.tableau, diffrax.ButcherTableau)
        and type(solver).step is diffrax.AbstractERK.step
    ):
        return _Unrolled(solver)
    default_finder = diffrax.Kvaerno5().root_finder
    if implicit.esdirk_tableau(solver) and eqx.tree_equal(
        solver.root_finder, default_finder
    ):
        return _Implicit(solver)
    return _Delegated(_configure(problem, solver))


def _configure(
    problem: Problem, solver: diffrax.AbstractSolver
) -> diffrax.AbstractSolver:
    """Fill in what `diffeqsolve` would."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(
            lambda s: s.solver, solver, _configure(problem, solver.solver)
        )
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        # Only "bounded" can be differentiated in both modes.
        kind = "bounded" if problem.derivative.is_taken else "lax"
        solver = dataclasses.replace(solver, scan_kind=kind)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        finder = _with_tolerances(problem, solver.root_finder)
        solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    return solver


def _with_tolerances(problem: Problem, finder: Any) -> Any:
    unset = diffrax.Kvaerno5().root_finder.rtol
    method = problem.method
    atol = jnp.min(jnp.array([jnp.min(x) for x in tolerance.absolute(problem)] or [1]))
    atol = jnp.minimum(atol, method.rtol).astype(problem.signature.dtype)
    settings = {"rtol": method.rtol, "atol": atol, "norm": optx.rms_norm}
    for name, value in settings.items():
        if getattr(finder, name) is unset:
            finder = eqx.tree_at(operator.attrgetter(name), finder, value)
    return finder
