"""The ways in which a feature can take part in a pass.

A pass plans a step, tries it, reviews it, moves the path, and settles what is due. Each
class here is the interface to one of those stages. A feature inherits those that it
needs, and each stage passes its own class to `path.ask` or `path.tell`.

| stage | asks | in |
| --- | --- | --- |
| the rate of draws | `ExtraDraws`, `Tilting`, `Singular` | `rates.py` |
| stops, and what happens at them | `EventSource`, `Terminal` | `events.py` |
| how long a step may be, and whether it stands | `StepReviewer` | `ode/control.py` |
| moving along the flow | `FlowObserver` | `move.py` |
| making a jump | `JumpObserver` | `events.py` |
| pausing and going on | `Remembered` | `run/pause.py` |
| derivatives | `MovingTimes`, `KeyCounter` | `gradients/` |

A hook with no default must be overridden. None means that the feature has no say.
"""

from typing import ClassVar

from jaxtyping import Array

from pdmpjax._model.solution import JumpKind

from .initial import Memory
from .parts import Count, Flag, Parts, Scalar
from .path import Feature, Path
from .problem import Problem
from .steps import Instant, Move, Outcome, PendingEvent, Review, StepPlan


class ExtraDraws:
    """Makes draws come faster than the model's jumps, so that some fire no channel."""

    def intensity(self, problem: Problem, rate: Scalar) -> Scalar:
        """The rate of draws, given the model's total rate."""
        raise NotImplementedError

    def excess(self, path: Path, channels: Parts) -> Scalar | None:
        """How far the rates are above what the feature relies on."""


class Tilting:
    """Makes the channels fire at other rates than the model's."""

    def tilted(self, channels: Parts) -> Parts:
        raise NotImplementedError


class Singular:
    """Knows where the model may be infinite, though its integral is finite."""

    def is_at_zero(self) -> Flag:
        """Whether the path stands at such a point."""
        raise NotImplementedError

    def began_at_zero(self) -> Flag:
        """Whether this wait began at such a point, where a high rate is no runaway."""
        raise NotImplementedError

    def just_after(self, path: Path) -> tuple[Scalar, Parts]:
        """The nearest t and xc at or after the path's where the model is regular."""
        raise NotImplementedError


class EventSource:
    """Makes the path stand still at times of its own, where something may happen."""

    # The model may be discontinuous at a stop, so stages keep to their own side of it.
    has_discontinuities: ClassVar[bool] = False

    def next_stop(self, problem: Problem, path: Path) -> Scalar | None:
        """A time that the path must land on."""

    def beyond_stop(self, stop: Scalar) -> Scalar | None:
        """What rounding has dropped from this time, if it is the feature's stop."""

    def is_due(self, problem: Problem, path: Path) -> Flag | None:
        """Whether the feature's event must happen before the path flows on."""

    def event(
        self, problem: Problem, path: Path, free: Flag, unfired: Flag
    ) -> PendingEvent | None:
        """The feature's event. `free` says that no other event happens, and `unfired`
        that the draw was spent without firing a channel."""


class Terminal:
    """Can end a path before `t1`."""

    def has_ended(self) -> Flag:
        """Whether the last jump has been made."""
        raise NotImplementedError


class StepReviewer:
    """Can limit a solver's step before it is tried, and reject or cut it afterwards."""

    def longest_step(self, problem: Problem) -> Scalar | None:
        """A duration that no step may exceed."""

    def step_limit(self) -> Scalar | None:
        """How long the next step should be at most, or inf."""

    def state_error(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Parts | None:
        """A further error of `xc`, to be held to its tolerance."""

    def step_error(self, problem: Problem, path: Path, move: Move) -> Scalar | None:
        """The square of a further error over its tolerance. Above 1 it rejects the
        step."""

    def short_step_error(
        self, problem: Problem, path: Path, move: Move
    ) -> Scalar | None:
        """As `step_error`, for a short step, which calls no other hook of this role."""

    def postpone(
        self, problem: Problem, path: Path, move: Move, is_accurate: Flag
    ) -> tuple[Feature, Flag] | None:
        """The feature's new state, and whether it needs another pass to judge the step.

        If so the path stands still, and the next pass tries the very same step.
        """

    def review(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Review | None:
        """Whether a step may stand, apart from its error."""


class FlowObserver:
    """Follows each move along the flow, whether by a solver or in closed form."""

    def before_step(self, problem: Problem, path: Path, rate: Scalar) -> Path:
        return path

    def integrands(self, at: Instant) -> dict[str, Array]:
        """The derivatives in time of further unknowns of the ODE, by name."""
        return {}

    def refine(self, problem: Problem, path: Path, move: Move) -> Move:
        """Improve on where a move ends."""
        return move

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        """`plan` is None after a move in closed form, and after a short step."""
        return path


class JumpObserver:
    """Follows each jump. In every pass, `outcome` says whether there is one."""

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        """The state is still the old one, and failing the path calls off the jump."""
        return path

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        return path


class Remembered:
    """Has state that a later run needs, and cannot tell from `xc` and `xd`."""

    # The name of the model's method that cannot resume without this `memory`, if any.
    remembers: ClassVar[str | None] = None

    def memory(self, problem: Problem, path: Path) -> Memory:
        """The arrays that a later run needs. Files keep them, so their names and
        meanings never change."""
        raise NotImplementedError

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        """Make a path that has just started go on from the path that left `memory`.

        The model's parameters may have changed, and the memory may lack its entries.
        """
        return path


class MovingTimes:
    """Has times that can move with a parameter, which a derivative must know of."""

    def timing(self, problem: Problem, path: Path) -> list[Array]:
        """Values that move if, and only if, the times of its events do."""
        raise NotImplementedError

    def stretch(self) -> Scalar | None:
        """A factor on the pace of time. It is 1, and only its derivative matters."""


class KeyCounter:
    """Keeps the random jumps of two nearby runs alike, for their difference."""

    def key_counter(self, kind: JumpKind) -> Count | None:
        """The counter that picks the key of a jump of this kind, if not `n_jumps`."""
