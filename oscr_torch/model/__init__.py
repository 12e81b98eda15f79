"""Describing a model: from settings and formulas to the map from coordinates to parameters."""
