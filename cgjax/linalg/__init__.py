"""Krylov solvers, shared by the root finder and implicit derivatives."""
