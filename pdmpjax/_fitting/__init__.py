"""Fitting models to snapshots of a population, and to recorded jumps."""

from .conditions import Condition
from .fit import fit
from .histogram import Histogram
from .likelihood import log_likelihood
from .losses import MMD, EnergyDistance, Moments
from .result import FitResult
from .uncertainty import Uncertainty

__all__ = [
    "MMD",
    "Condition",
    "EnergyDistance",
    "FitResult",
    "Histogram",
    "Moments",
    "Uncertainty",
    "fit",
    "log_likelihood",
]
