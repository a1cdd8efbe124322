"""The entry points: arguments in, results out."""
