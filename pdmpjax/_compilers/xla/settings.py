"""The settings of JAX under which the library's own code runs."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

from . import caches, devices
from .interrupts import interruptible, workers
from .private import settings_of_thread
from .resources import n_threads

P = ParamSpec("P")
T = TypeVar("T")

_inside = threading.local()
_warned = set[str]()  # since the last verb began


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Override the user's strict settings of JAX, since the library's loops broadcast,
    mix dtypes, and hold NaN in slots that have no data."""
    # A GPU's default product keeps three digits, which step control takes for error.
    precision = jax.config.jax_default_matmul_precision or "highest"  # pyright: ignore[reportAttributeAccessIssue]
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_matmul_precision(precision),
    ):
        yield


def entry_point(fn: Callable[P, T]) -> Callable[P, T]:
    """The decorator of each public function that computes with JAX. It applies the
    library's settings, follows the arguments' devices and handles Ctrl-C."""

    @interruptible
    @functools.wraps(fn)
    def entered(*args: P.args, **kwargs: P.kwargs) -> T:
        if getattr(_inside, "is_set", False):
            return fn(*args, **kwargs)
        caches.make_room()
        _warned.clear()
        workers.most_busy = n_threads()
        _inside.is_set, _inside.traced = True, {}
        try:
            with own_settings(), devices.following((args, kwargs)) as (args, kwargs):
                return fn(*args, **kwargs)
        finally:
            _inside.is_set = False
            del _inside.traced

    return entered


def traced_in_this_verb() -> dict[tuple, Callable[[], object]]:
    """The user's programs that the running verb has already found unchanged, each with
    a function that checks it again."""
    return getattr(_inside, "traced", {})


def warn_once(message: str) -> None:
    """Warn once in each call of a verb, whose several loops may all say the same."""
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, stacklevel=1)


def for_threads(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` with the caller's settings, which JAX keeps apart for each thread."""
    settings = settings_of_thread()

    def run(*args: PyTree) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            _inside.is_set = True
            return fn(*args)

    return run
