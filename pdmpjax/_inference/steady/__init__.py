"""Ensembles in the steady state of what is observed."""
