"""The default root finder."""
