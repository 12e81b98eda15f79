"""The checked in-memory study, and its folder format."""
