"""Positions, map layers, projections and cells."""
