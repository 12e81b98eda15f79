"""Kinds of survey. Each is one folder behind `protocol.Survey`, and nothing outside asks which kind a study is."""
