"""All that exists only to suit the compiler. Results are the same without it, up to rounding.

Each workaround has a name in `switches.py`, by which it can be turned off. Start reading there.
"""
