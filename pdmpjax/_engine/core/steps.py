"""The records of a stretch of flow and of a jump, which features are shown."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array

from pdmpjax._model.solution import JumpKind

from .parts import Count, Flag, Parts, Scalar
from .system import Past, System


class Point(NamedTuple):
    """The unknowns of the ODE. All but `xc` count from the start of the solve.

    Its independent variable, the clock, is the time t or the integrated rate H.
    """

    xc: Parts
    dependent: Scalar  # whichever of t and H is not the clock
    integrals: dict[str, Array]  # of the features' `integrands`


class Instant(NamedTuple):
    """A point of a step, with the rates in use there."""

    system: System
    t: Scalar
    xc: Parts
    xd: Parts
    past: Past | None
    channels: Parts
    total_rate: Scalar


class StepPlan(NamedTuple):
    """The next step of the solver."""

    active: Flag
    chv: Flag  # the clock is H, not t
    implicit: Flag | None  # `AutoStiff` has switched
    size: Scalar
    span: Scalar  # from the start to the clock's target: the jump in H, the stop in t
    dependent_span: Scalar  # to the dependent clock's target
    rate: Scalar
    stop: Scalar
    stretch: Scalar | None = None  # see `MovingTimes.stretch`


class Estimates(NamedTuple):
    """What a solver knows of its step besides the end. Slopes are by its clock."""

    error: Point
    first: Point  # the slope at the start
    last: Point  # and at the end
    damped_first: Point  # `first` without the jitter of stiff components
    flow_noise: Parts | None  # the flow's rounding error; None if `atol` is given


class Trial(NamedTuple):
    """A step that has been tried. All but `end.xc` count from its start."""

    size: Scalar
    lands: Flag  # the step ends on its clock's target
    end: Point
    estimates: Estimates


class Move(NamedTuple):
    """A stretch of flow, whichever way it was found."""

    xc: Parts
    elapsed: Scalar
    used: Scalar  # how much of the draw it uses up, which is the gain in H
    integrals: dict[str, Array]
    reaches_jump: Flag
    reaches_stop: Flag
    stop: Scalar
    flows: tuple[Parts, Parts] | None = None  # at the two ends, if they are known
    rates: tuple[Scalar, Scalar] | None = None  # the rate of draws at the two ends
    dropped: Parts | None = None  # what rounding has kept out of `xc`
    switches: Any = None  # the gaps to the switches, from `Switches.refine`
    interpolant: Any = None  # the way between the ends, and its errors: `DenseOutput`
    integral_errors: dict[str, Array] | None = None  # of a solver's step
    # Whether the move crosses a switch, and a zero whose tangent is the switch's delay.
    crossing: tuple[Flag, Scalar] | None = None


class Review(NamedTuple):
    """A feature's view of a step."""

    stands: Flag
    # `conclude(path, move, is_accurate, accepted)` gives the new path and move.
    conclude: Callable[[Any, Move, Flag, Flag], tuple[Any, Move]]
    explains_error: Flag | bool = (
        False  # the feature has cut the step, which will lower the error
    )
    excuses_error: Flag | bool = False  # no shorter step could do better


class PendingEvent(NamedTuple):
    """What may happen to a path at rest. Kind NONE is a discontinuity with no jump."""

    kind: JumpKind
    happens: Flag
    which: Count  # channel, boundary or scheduled time


class Outcome(NamedTuple):
    """The event that did happen to a path at rest, if any."""

    kind: Count
    which: Count
    drawn: Flag  # the draw was spent, with or without a jump
    jumped: Flag
    discontinuous: Flag  # the path jumped, or met a declared discontinuity
    channels: Parts  # the rates just before
