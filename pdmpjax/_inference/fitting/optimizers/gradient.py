"""Following the gradient of the loss with an optax optimiser: the user's, or ours."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from pdmpjax._compilers.trace.reuse import refresh
from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._inference.fitting.objectives.evaluate import Evaluation
from pdmpjax._inference.fitting.objectives.experiment import PATHS_PER_BATCH, Request
from pdmpjax._inference.fitting.parameters import Free, flat_of
from pdmpjax._inference.fitting.setup import Iterate, Setup

from .optimizer import Optimizer, Update, checked_batches, require_finite

Optax = optax.GradientTransformation | optax.MultiSteps

# The full matrix remembers some 20 gradients, so it cannot span many more parameters.
_MOST_WHITENED = 24
# Adam's b1 and b2. Both are below its usual ones, since a fit has only hundreds of
# steps.
_MOMENTUM, _MEMORY = 0.8, 0.95
# The pace rises over `_WARM_UP` steps. The full matrix is used after `_DIAGONAL_STEPS`.
_WARM_UP, _DIAGONAL_STEPS = 10, 80


class _Moments(NamedTuple):
    steps: Array
    mean: Float[Array, " parameters"]
    outer: Float[Array, "parameters parameters"]


def _start(params: PyTree) -> _Moments:
    zeros = jnp.zeros_like(ravel_pytree(params)[0])
    return _Moments(jnp.zeros((), zeros.dtype), zeros, jnp.outer(zeros, zeros))


def _whiten(
    updates: PyTree, state: PyTree, params: PyTree = None
) -> tuple[Any, _Moments]:
    """Adam with the full matrix of second moments.

    Snapshots fix some combinations of parameters far better than others. Adam's
    diagonal leaves it crawling along the resulting valleys. The first steps do use the
    diagonal: far from the data the gradients are parallel, and the full matrix would
    blow up their small differences.
    """
    gradient, unflatten = ravel_pytree(updates)
    count = state.steps + 1
    outer = _MEMORY * state.outer + (1 - _MEMORY) * jnp.outer(gradient, gradient)
    squares = outer / (1 - _MEMORY**count)
    # Scaled to a unit diagonal, the matrix can be decomposed in float32.
    scale = jnp.sqrt(jnp.diag(squares))
    scale = jnp.where(scale > 0, scale, 1)
    diagonal = jnp.eye(len(scale), dtype=scale.dtype)
    full = squares / scale / scale[:, None]
    values, vectors = jnp.linalg.eigh(
        jnp.where(count > _DIAGONAL_STEPS, full, diagonal)
    )
    along = (gradient / scale) @ vectors / jnp.sqrt(jnp.maximum(values, 0) + 1e-5)
    mean = _MOMENTUM * state.mean + (1 - _MOMENTUM) * (vectors @ along)
    return unflatten(mean), _Moments(count, mean, outer)


_FOR_FEW = optax.chain(optax.GradientTransformation(_start, _whiten), optax.scale(-0.1))
_FOR_MANY = optax.adam(0.03, b2=_MEMORY)


class ByGradient(Optimizer):
    def init(self, setup: Setup, free: Free) -> Any:
        return _optax(setup).init(free)

    def request(self, setup: Setup, now: Iterate) -> Request:
        # A likelihood needs all its paths in one mean.
        is_split = on_cpu() and not setup.has_likelihood
        count = math.ceil(setup.n_paths / PATHS_PER_BATCH) if is_split else 1
        size, step = math.ceil(setup.n_paths / count), len(now.losses)
        checked = checked_batches(step, 1, count)
        return Request(setup.key, step, count, size, checked=checked)

    def step(self, found: Evaluation, now: Iterate) -> Update:
        setup, (value, gradient) = found.setup, found.loss()
        require_finite({"the loss": value}, "{}")
        require_finite(gradient, "the gradient for `{}`")
        taken, steps = len(now.losses) - setup.first, setup.last - setup.first
        pace, dtype = setup.pace * _default_pace(taken, steps), _dtype(now.free)

        def own_pace(name: str) -> np.ndarray:
            """A parameter whose differences need a short step gets short moves too."""
            share = min(setup.steps.get(name, np.inf) / setup.difference_step, 1)
            return np.array(pace * share if setup.optimizer is None else 1, dtype)

        free, state = compiled(_update, outermost=False)(
            _optax(setup),
            now._replace(losses=()),
            (np.array(value, dtype), gradient),
            {name: own_pace(name) for name in now.free},
        )
        return Update(setup, free, state, value, flat_of(gradient))


def _dtype(free: Free) -> np.dtype:
    return np.result_type(*(x.dtype for x in free.values()))


def _optax(setup: Setup) -> optax.GradientTransformation:
    if setup.optimizer is not None:
        return setup.optimizer
    return _FOR_FEW if setup.parameters.size <= _MOST_WHITENED else _FOR_MANY


def _default_pace(step: int, steps: int) -> float:
    """The factor on the default optimiser's steps. Its decay averages the noise out."""
    return min((step + 1) / _WARM_UP, 1) * (1 + math.cos(math.pi * step / steps)) / 2


def _update(
    optimizer: optax.GradientTransformation,
    now: Iterate,
    estimate: tuple[Any, Free],
    pace: Free,
) -> tuple[Free, Any]:
    value, gradient = estimate
    update = optax.with_extra_args_support(optimizer).update
    moves, new = update(gradient, now.optimizer_state, now.free, value=value)
    free = jax.tree.map(
        lambda x, move, own: jnp.asarray(x + own * move, x.dtype), now.free, moves, pace
    )
    return free, new


_TAKEN = (
    "`fit` takes an optax optimiser whose update needs only the gradient, the "
    "parameters and the loss, such as optax.adam(0.05), sgd, rmsprop, adabelief, lion, "
    "or a chain of such parts."
)


def checked_optimizer(
    optimizer: object, free: Free
) -> optax.GradientTransformation | None:
    """Traces one update, so that an optimiser that cannot work is refused at once."""
    if optimizer is None:
        return None
    if isinstance(optimizer, optax.MultiSteps):  # it only looks like a transformation
        update: Any = optimizer.update
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            "`optimizer` must be an optax optimiser, like optax.adam(0.05); got "
            f"{optimizer!r}."
        )

    try:
        eqx.filter_eval_shape(_first_update, optimizer, free)
    except Exception as error:  # each part of optax raises its own kind
        if "value_fn" in str(error):
            raise TypeError(
                "A line search cannot work on a loss that is drawn afresh at each "
                "step. Give the optimiser linesearch=None, or use another."
            ) from error
        raise TypeError(
            f"`optimizer` ({_made_by(optimizer)}) cannot be used: it raised "
            f"{type(error).__name__}: {error}. {_TAKEN}"
        ) from error
    refresh("`optimizer`", _first_update, optimizer, free)
    return optimizer


def _first_update(
    optimizer: optax.GradientTransformation, free: Free
) -> tuple[Free, Any]:
    now = Iterate(free, optimizer.init(free), ())
    return _update(optimizer, now, (jnp.zeros((), _dtype(free)), free), free)


def _made_by(optimizer: Any) -> str:
    """The names of the optax functions that made the optimiser's parts."""
    names, waiting = [], [optimizer.update]
    while waiting and len(names) < 16:
        update = waiting.pop(0)
        names.append(getattr(update, "__qualname__", "").split(".")[0])
        for cell in getattr(update, "__closure__", None) or ():
            held = cell.cell_contents
            parts = held if isinstance(held, tuple | list) else [held]
            waiting += [x for x in parts if "update" in getattr(x, "__name__", "")]
    wrappers = ("", "chain", "with_extra_args_support")
    return ", ".join(x for x in dict.fromkeys(names) if x not in wrappers)
