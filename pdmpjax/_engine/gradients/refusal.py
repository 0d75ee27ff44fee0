"""Which derivative a run is asked for, and refusing one that is biased or ambiguous."""

import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._engine.core.problem import Method

T = TypeVar("T")

WHICH_GRADIENT = (
    "px.simulate and px.ensemble can be differentiated in two ways, so say which. For "
    "the gradient of a mean or a probability use px.expectation, which is unbiased. "
    "For the derivative of one path at fixed random draws (its jump times and states) "
    "pass gradient=px.Pathwise() to px.simulate; averaged over paths, that is in "
    "general not the gradient of the mean. To treat a run as a constant, apply "
    "jax.lax.stop_gradient to its arguments."
)
SECOND_DERIVATIVE = (
    "Second derivatives of a simulation are not supported. Take finite differences of "
    "the gradient, with the same key."
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _no_derivative(message: str, arrays: PyTree) -> PyTree:
    return arrays


@_no_derivative.defjvp
def _refuse(message: str, primals: PyTree, tangents: PyTree) -> Any:
    raise TypeError(message)


def refuse_derivatives(tree: T, message: str = WHICH_GRADIENT) -> T:
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    if not is_tracer(arrays):
        return tree
    return eqx.combine(_no_derivative(message, arrays), rest)


class Pathwise(eqx.Module):
    """Differentiate one path of `simulate` with its random draws held fixed.

    This gives the derivatives of jump times and states, in forward and reverse mode.
    Their mean over paths is in general not the gradient of an expectation.
    """


def check_pathwise(gradient: object, method: Method) -> None:
    if not isinstance(gradient, Pathwise):
        raise TypeError(f"`gradient` must be None or px.Pathwise(), got {gradient!r}.")
    if method._has_constant_rate:
        raise TypeError(
            "gradient=px.Pathwise() needs px.CHV() or px.EventLocation(). At fixed "
            "draws, thinning's jump times follow the bound and not the rates, so their "
            "derivative means nothing. px.expectation works with every method."
        )
