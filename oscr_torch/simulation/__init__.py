"""Scenarios, simulators, experiments and everything else that refits simulated data."""
