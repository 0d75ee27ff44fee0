"""The loop of a fit: ask the optimiser, evaluate the objective, move, and watch whether
the loss has gone astray."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.interrupts import stop_native_code
from pdmpjax._engine.run.progress import progress_bar
from pdmpjax._model.status import SimulationError

from .objectives.evaluate import evaluate
from .optimizers.gradient import ByGradient
from .optimizers.optimizer import Optimizer, Update, require_finite
from .optimizers.trust_region import MOST_SCORED, TrustRegion
from .parameters import Free, Parameters, flat_of, names_of
from .setup import Iterate, Setup
from .steady import settled

# The last losses of this many steps give the loss's level and its noise.
_STRETCH = 10
# A loss is clearly higher if the excess is this many times the noise of one step.
_CLEARLY = 6
# After going astray, the default optimiser's steps shrink by this factor.
CAUTION = 8


def _level_and_noise(losses: Sequence[float]) -> tuple[float, float]:
    return float(np.median(losses)), float(np.std(losses))


class LossHistory:
    def __init__(self) -> None:
        self.losses: list[float] = []  # of each update, since the last turning back
        self.best: Free | None = None
        self.first: float | None = None
        self.gradients = collections.deque[np.ndarray](maxlen=_STRETCH)
        self.points = collections.deque[np.ndarray](maxlen=_STRETCH)

    def note(self, free: Free, loss: float, gradient: np.ndarray) -> None:
        if loss <= min(self.losses, default=np.inf):
            self.best = free
        self.first = loss if self.first is None else self.first
        self.losses.append(loss)
        self.gradients.append(gradient)
        self.points.append(flat_of(free))

    def way_back(self) -> Free | None:
        """The best point, if the fit has left it for a plateau of much higher loss.

        That happens when a step is longer than all that the data say of a parameter, as
        for a threshold at 100 that matters from 99 to 101. No slope leads back.
        """
        if len(self.losses) <= _STRETCH:
            return None
        (level, noise), least = (
            _level_and_noise(self.losses[-_STRETCH:]),
            min(self.losses),
        )
        if level <= least + _CLEARLY * noise + abs(least):
            return None
        self.losses = []
        self.gradients.clear()
        self.points.clear()
        return self.best

    def doubt(self, parameters: Parameters, free: Free) -> str | None:
        """Why the last point may not be the minimum."""
        if self.first is None or len(self.losses) < _STRETCH:
            return None
        level, noise = _level_and_noise(self.losses[-_STRETCH:])
        if level > self.first + _CLEARLY * noise + 1e-4 * abs(self.first):
            return (
                "The fit ended worse than it began: its loss rose from "
                f"{self.first:.3g} to {level:.3g}. Its steps may be too long. Give an "
                "`optimizer` with a lower learning rate, or `bounds` around the "
                "start."
            )
        gradients, moved = np.array(self.gradients), self.points[-1] - self.points[0]
        slope = gradients.mean(0)
        is_moving = (np.abs(slope) > 2.5 * gradients.std(0)) & (slope * moved < 0)
        is_moving &= (np.abs(moved) > 1e-4) & (
            flat_of(parameters.is_at_bound(free)) == 0
        )
        if not is_moving.any():
            return None
        name = names_of(free)[int(np.argmax(is_moving * np.abs(moved)))]
        return (
            f"The fit is still moving: the loss falls steadily along `{name}`. Take "
            "more steps with `resume`."
        )


# A search for the steps of finite differences costs several steps of the fit. If
# searches are too rare, those steps no longer suit the parameters.
_STEPS_BETWEEN_SEARCHES = 100
INTERRUPTED = "It was interrupted."


class Descent(NamedTuple):
    setup: Setup  # with any changes made during the fit
    state: Iterate  # the last good one
    stopped: str | None = None  # why the fit stopped before its last step
    doubt: str | None = None  # why the end may not be the minimum


def optimizer_of(setup: Setup) -> Optimizer:
    is_default = setup.optimizer is None and setup.parameters.size <= MOST_SCORED
    return TrustRegion() if is_default and setup.has_likelihood else ByGradient()


def first_iterate(setup: Setup, free: Free, losses: tuple[float, ...] = ()) -> Iterate:
    return Iterate(free, optimizer_of(setup).init(setup, free), losses)


def descend(setup: Setup, state: Iterate, progress: bool) -> Descent:
    bar = progress_bar(setup.last - len(state.losses), "step", progress)
    course, previous, is_compiled = LossHistory(), (setup, state), False
    is_ours = setup.optimizer is None and isinstance(optimizer_of(setup), ByGradient)
    doubt = None
    try:
        setup = settled(dataclasses.replace(setup, steps={}), state.free)
        while len(state.losses) < setup.last:
            if len(state.losses) % _STEPS_BETWEEN_SEARCHES == 0:
                setup = dataclasses.replace(setup, steps={})
            update = _step(setup, state, is_compiled)
            course.note(state.free, update.loss, update.gradient)
            bar.set_postfix_str(f"loss {update.loss:.3g}", refresh=False)
            bar.update(update.n_steps)
            setup, doubt, is_compiled = update.setup, update.doubt, True
            previous, losses = (setup, state), (update.loss,) * update.n_steps
            state = Iterate(update.free, update.state, state.losses + losses)
            if is_ours and (best := course.way_back()) is not None:
                setup = dataclasses.replace(setup, pace=setup.pace / CAUTION, steps={})
                state = first_iterate(setup, best, state.losses)
            setup = settled(setup, state.free)
    except SimulationError as error:
        if not state.losses:
            raise SimulationError(f"The fit could not start. {error}") from None
        return Descent(*previous, f"Step {len(state.losses)} failed. {error}")
    except KeyboardInterrupt:
        stop_native_code()
        return Descent(setup, state, INTERRUPTED)
    finally:
        bar.close()
    if isinstance(optimizer_of(setup), ByGradient):  # a trust region checks itself
        doubt = doubt or course.doubt(setup.parameters, state.free)
    return Descent(setup, state, doubt=doubt)


def _step(setup: Setup, state: Iterate, is_compiled: bool) -> Update:
    optimizer = optimizer_of(setup)
    request = optimizer.request(setup, state)
    found = evaluate(setup, state.free, request, is_compiled=is_compiled)
    update = optimizer.step(found, state)
    values = compiled(Parameters.values, outermost=False)(setup.parameters, update.free)
    require_finite(values, "the new value of `{}`")
    is_last = len(state.losses) + update.n_steps == setup.last
    return update._replace(doubt=found.doubt() or update.doubt) if is_last else update
