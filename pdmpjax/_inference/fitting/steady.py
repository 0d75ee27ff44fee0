"""Finite times for `t0=-inf` and a `ts` of inf, found again as the parameters move."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax._api.steady.burn_in import find_window
from pdmpjax._engine.core.parts import constant
from pdmpjax._engine.run.population import Population, extremes
from pdmpjax._inference.steady.stationary import watcher
from pdmpjax._model.pdmp import PDMP

from .objectives.experiment import Experiment
from .parameters import Free, flat_of
from .setup import Setup

E = TypeVar("E", bound=Experiment)

# The burn-in is found again once a parameter has moved this far on the unbounded scale.
# If a rate falls by less, the old burn-in is still long enough.
_MOVED = 0.15


def settled(setup: Setup, free: Free) -> Setup:
    if not any(map(_is_open, setup.experiments)):
        return setup
    old = setup.settled_at
    if old is not None and np.abs(flat_of(free) - flat_of(old)).max() < _MOVED:
        return setup
    experiments = []
    for each in setup.experiments:
        own = with_span(each, each.design.at(setup.parameters, free), setup.key)
        experiments.append(
            own.replace(burn_ins=tuple(x and float(x) for x in own.burn_ins))
        )
    return dataclasses.replace(setup, experiments=experiments, settled_at=free)


def _is_open(each: Experiment) -> bool:
    return each.t0 == -np.inf or _times(each)[-1] == np.inf


def _times(each: Experiment) -> np.ndarray:
    given = each.condition.ts
    return each.condition.data._records.times.min()[None] if given is None else given


def with_span(each: E, model: PDMP | Population, key: jax.Array) -> E:
    """`each`, with burn-ins long enough for the slowest of the extreme individuals."""
    design, ts, burn_ins = each.design, _times(each), list(each.burn_ins)
    finite = [x for x in (each.t0, *ts) if np.isfinite(x)] or [0.0]
    for end, sign, is_open in ((0, -1, each.t0 == -np.inf), (1, 1, ts[-1] == np.inf)):
        if is_open:
            windows = [
                find_window(
                    design.job(own, key, 2),
                    finite[-end],
                    is_backward=end == 0,
                    reads=watcher(design.observer, own),
                    guess=burn_ins[end],
                    most_work=design.options.get("max_jumps"),
                )
                for own in extremes(constant(model))
            ]
            far = jnp.stack(
                [sign * anchor + length for anchor, length in windows]
            ).max()
            burn_ins[end] = jnp.stack([length for _, length in windows]).max()
            span = design.span.at[end].set(sign * far.astype(design.span.dtype))
            design = dataclasses.replace(design, span=span)
    return each.replace(design=design, burn_ins=tuple(burn_ins))
