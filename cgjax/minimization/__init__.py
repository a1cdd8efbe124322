"""The minimisation loop, and the ways to run it."""
