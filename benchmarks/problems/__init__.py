"""Collections of test problems."""
