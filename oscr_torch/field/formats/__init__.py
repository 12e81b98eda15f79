"""Particular kinds of field file, and the formats of other programs."""
