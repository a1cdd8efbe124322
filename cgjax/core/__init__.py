"""Vectors, objectives and results: what every other layer builds on."""
