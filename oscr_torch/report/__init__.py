"""Plots, HTML, TensorBoard events and terminal tables."""
