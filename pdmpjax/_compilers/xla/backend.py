"""Every question about the backend."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import PyTree

_tracing = threading.local()


def chosen_compiler() -> str:
    """What PDMPJAX_BACKEND asks for: "native", "xla", or "" for the default."""
    chosen = os.environ.get("PDMPJAX_BACKEND", "").strip().lower()
    if chosen not in ("", "native", "xla"):
        raise ValueError(
            f"PDMPJAX_BACKEND is {chosen!r}. Set it to xla, or to native for one "
            "kernel on a GPU, or leave it unset."
        )
    return chosen


def is_native() -> bool:
    """Whether the code that is being traced goes to the native compiler, not to XLA."""
    return getattr(_tracing, "is_native", False)


@contextlib.contextmanager
def tracing_native(flag: bool = True) -> Iterator[None]:
    before, _tracing.is_native = is_native(), flag
    try:
        yield
    finally:
        _tracing.is_native = before


def chosen_device() -> PyTree:
    """The device that `jax.default_device` names, if any."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def device() -> Any:
    return chosen_device() or jax.local_devices()[0]


def on_cpu() -> bool:
    chosen = chosen_device()
    return (chosen.platform if chosen else jax.default_backend()) == "cpu"


def has_cheap_branches() -> bool:
    """Whether the code that is being traced decides its own branches and loops. For
    XLA's code on a GPU the host decides, and must first wait for the device."""
    return is_native() or on_cpu()
