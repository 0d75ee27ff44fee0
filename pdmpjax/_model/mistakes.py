"""Naming the mistakes that are commonly made in writing a model."""

import contextlib
import difflib
import inspect
import types
import warnings
from collections.abc import Iterator

import equinox as eqx
import jax

from .pdmp import PDMP, defines, refuses

_STATE = ("t", "xc", "xd")
_ARGUMENTS = {
    **dict.fromkeys(("initial_state", "scheduled_times", "lags"), ()),
    **dict.fromkeys(("flow", "rates", "boundaries", "ends", "rate_bound"), _STATE),
    **dict.fromkeys(("jump", "delay", "complete"), (*_STATE, "channel", "key")),
    **dict.fromkeys(("boundary_jump", "scheduled_jump"), (*_STATE, "index", "key")),
    "exact_flow": (*_STATE, "dt"),
    "history": ("t",),
}

# A method on the left is of no use without the one on the right.
_NEEDS = (
    ("rates", "jump"),
    ("jump", "rates"),
    ("boundary_jump", "boundaries"),
    ("scheduled_jump", "scheduled_times"),
    ("delay", "complete"),
    ("complete", "delay"),
    ("delay", "rates"),
    ("lags", "history"),
)

_NEEDS_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def method_name(model: PDMP, name: str) -> str:
    return f"`{type(model).__name__.lstrip('_')}.{name}`"


def check_callable(model: PDMP) -> None:
    for name in _ARGUMENTS:
        if defines(model, name) and not callable(getattr(model, name)):
            raise TypeError(
                f"{method_name(model, name)} must be a method, {_header(model, name)}. "
                "If it is a parameter, give it another name."
            )


def check_complete(model: PDMP, has_xc: bool) -> None:
    """Refuse a model that lacks a method, and warn of one that looks misspelt."""
    title, misspelt = type(model).__name__, _misspelt(model)

    def require(name: str, message: str) -> None:
        if not defines(model, name):
            hint = misspelt.get(name, f"Add {_header(model, name)}.")
            raise TypeError(f"{title} {message} {hint}")

    for given, needed in _NEEDS:
        if defines(model, given):
            require(needed, f"defines `{given}`, so it must define `{needed}`.")
    if has_xc:
        require(
            "flow",
            "must define `flow`, since xc0 is not None. A state that changes only at "
            "jumps belongs in xd0.",
        )
    forced = any(defines(model, x) for x in ("boundaries", "scheduled_times", "lags"))
    if not forced and (not has_xc or "rates" in misspelt):
        require("rates", "must define `rates` and `jump`.")
    for hint in misspelt.values():
        warnings.warn(
            f"{hint} As it is, a run never calls it. If that is meant, start its name "
            "with an underscore.",
            stacklevel=2,
        )


def _misspelt(model: PDMP) -> dict[str, str]:
    """For each method that the model lacks, a hint at an unused one of a like name."""
    members = {
        name: inspect.unwrap(member)
        for cls in reversed(type(model).__mro__)
        if issubclass(cls, PDMP)
        for name, member in vars(cls).items()
    }
    codes = {k: v.__code__ for k, v in members.items() if inspect.isfunction(v)}
    used = {name for code in codes.values() for name in _names_in(code)}
    unused = [x for x in codes.keys() - used - _ARGUMENTS.keys() if x[0] != "_"]
    return {
        name: f"Should {method_name(model, close[0])} be named `{name}`?"
        for name in _ARGUMENTS
        if not defines(model, name)
        and (close := difflib.get_close_matches(name, unused, 1, cutoff=0.75))
    }


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _header(model: PDMP, name: str) -> str:
    past = ["past"] if name in ("flow", "rates") and defines(model, "lags") else []
    return f"`def {name}({', '.join(['self', *_ARGUMENTS[name], *past])})`"


@contextlib.contextmanager
def explained(model: PDMP, name: str, args: tuple) -> Iterator[None]:
    """Add the cause, or else the arguments, to an error in a call of a method."""
    try:
        yield
    except _NEEDS_VALUE as error:
        raise TypeError(
            f"{method_name(model, name)} needs the value of a traced array, as "
            "Python's `if`, `max`, `float`, list indexing, boolean masks and `math` or "
            "NumPy functions do. Use jnp.where and other jax.numpy functions, and "
            "jnp.asarray(table)[index]. A setting that never changes can be declared "
            "with eqx.field(static=True)."
        ) from error
    except Exception as error:
        if isinstance(error, TypeError) and refuses(getattr(model, name), args):
            raise TypeError(
                f"{method_name(model, name)} takes the wrong arguments. Write "
                f"{_header(model, name)}, even if it does not use them all."
            ) from error
        pairs = zip(_ARGUMENTS[name], args, strict=False)
        given = ", ".join(f"{k}={eqx.tree_pformat(v)}" for k, v in pairs)
        error.add_note(
            f"Raised in {method_name(model, name)}, given {given or 'nothing'}."
        )
        raise
