"""Simulate and fit piecewise deterministic Markov processes with JAX.

The method is in `_methods/chv.py`, and the loop that drives it in `_run/jumps.py`.
"""

from ._api.ensemble import ensemble
from ._api.estimate import Estimate, estimate_gradient
from ._api.expectation import expectation
from ._api.simulate import simulate
from ._api.summarize import Summary, summarize
from ._data.time_series import TimeSeries
from ._filter.particle_filter import particle_filter
from ._filter.result import FilterResult
from ._fitting.design import Condition
from ._fitting.errors.uncertainty import Uncertainty
from ._fitting.fit import fit
from ._fitting.inference.posterior import Posterior
from ._fitting.inference.profile import Profile
from ._fitting.likelihood import likelihood
from ._fitting.result import FitResult
from ._gradients.differences import Differences
from ._gradients.pathwise import Pathwise
from ._likelihood.log_likelihood import log_likelihood
from ._losses.histogram import Histogram
from ._losses.losses import MMD, EnergyDistance, Moments
from ._methods.chv import CHV
from ._methods.event_location import EventLocation
from ._methods.mixed import Mixed
from ._methods.thinning import Thinning
from ._model.pdmp import PDMP, from_functions
from ._model.solution import JumpKind, Jumps, Record, Solution
from ._model.status import SimulationError, Status
from ._ode.solvers import AutoStiff
from ._rare.probability import probability
from ._run.sweep import PerPath
from ._steady.stationary import stationary

# isort: split
# These build on the names above.
from . import catalog, networks, noise, plot
from .networks import read_sbml

__all__ = [
    "CHV",
    "MMD",
    "PDMP",
    "AutoStiff",
    "Condition",
    "Differences",
    "EnergyDistance",
    "Estimate",
    "EventLocation",
    "FilterResult",
    "FitResult",
    "Histogram",
    "JumpKind",
    "Jumps",
    "Mixed",
    "Moments",
    "Pathwise",
    "PerPath",
    "Posterior",
    "Profile",
    "Record",
    "SimulationError",
    "Solution",
    "Status",
    "Summary",
    "Thinning",
    "TimeSeries",
    "Uncertainty",
    "catalog",
    "ensemble",
    "estimate_gradient",
    "expectation",
    "fit",
    "from_functions",
    "likelihood",
    "log_likelihood",
    "networks",
    "noise",
    "particle_filter",
    "plot",
    "probability",
    "read_sbml",
    "simulate",
    "stationary",
    "summarize",
]
