"""The loop of a fit: ask the optimiser, evaluate the objective, and move."""

import dataclasses
from typing import NamedTuple

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.interrupts import stop_native_code
from pdmpjax._engine.run.progress import progress_bar
from pdmpjax._model.status import SimulationError

from .course import CAUTION, Course
from .objectives.evaluate import evaluate
from .optimizers.gradient import ByGradient
from .optimizers.optimizer import Optimizer, Update, require_finite
from .optimizers.trust_region import MOST_SCORED, TrustRegion
from .parameters import Free, Parameters
from .setup import Iterate, Setup
from .steady import settled

# Finding the steps of differences costs about as much as eight steps of the fit.
_STEPS_BETWEEN_SEARCHES = 100
INTERRUPTED = "It was interrupted."


class Descent(NamedTuple):
    setup: Setup  # as it has become
    state: Iterate  # the last good one
    stopped: str | None = None  # why that is not the end
    doubt: str | None = None  # why the end may not be the minimum


def optimizer_of(setup: Setup) -> Optimizer:
    is_default = setup.optimizer is None and setup.parameters.size <= MOST_SCORED
    return TrustRegion() if is_default and setup.has_likelihood else ByGradient()


def first_iterate(setup: Setup, free: Free, losses: tuple[float, ...] = ()) -> Iterate:
    return Iterate(free, optimizer_of(setup).init(setup, free), losses)


def descend(setup: Setup, state: Iterate, progress: bool) -> Descent:
    bar = progress_bar(setup.last - len(state.losses), "step", progress)
    course, previous, is_compiled = Course(), (setup, state), False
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
    if isinstance(optimizer_of(setup), ByGradient):  # the other has its own check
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
