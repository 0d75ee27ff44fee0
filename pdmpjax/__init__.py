"""Simulate and fit piecewise deterministic Markov processes with JAX.

The method is in `_path/clocks.py`, and the loop that drives it in `_loops/jumps.py`.
"""

from ._api.ensemble import ensemble
from ._api.expectation import Estimate, estimate_gradient, expectation
from ._api.simulate import simulate
from ._api.summarize import Summary, summarize
from ._gradients.pathwise import Pathwise
from ._loops.sweep import PerPath
from ._methods.chv import CHV
from ._methods.event_location import EventLocation
from ._methods.mixed import Mixed
from ._methods.thinning import Thinning
from ._model.pdmp import PDMP, from_functions
from ._model.solution import JumpKind, Jumps, Solution
from ._model.status import SimulationError, Status
from ._path.solvers import AutoStiff

# isort: split
# These build on the names above.
from ._fitting import (
    MMD,
    Condition,
    EnergyDistance,
    FitResult,
    Histogram,
    Moments,
    Uncertainty,
    fit,
    log_likelihood,
)

# isort: split
from . import catalog, networks, plot
from .networks import read_sbml

__all__ = [
    "CHV",
    "MMD",
    "PDMP",
    "AutoStiff",
    "Condition",
    "EnergyDistance",
    "Estimate",
    "EventLocation",
    "FitResult",
    "Histogram",
    "JumpKind",
    "Jumps",
    "Mixed",
    "Moments",
    "Pathwise",
    "PerPath",
    "SimulationError",
    "Solution",
    "Status",
    "Summary",
    "Thinning",
    "Uncertainty",
    "catalog",
    "ensemble",
    "estimate_gradient",
    "expectation",
    "fit",
    "from_functions",
    "log_likelihood",
    "networks",
    "plot",
    "read_sbml",
    "simulate",
    "summarize",
]
