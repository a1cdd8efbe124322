"""Builds the preconditioner `"sparse"` at trace time, from the program of the user's function.

`outline.py` finds the equations that x flows through, from which `asdex` reads the pattern of a
derivative. `colouring.py` says how a few products give its entries, and `ordering.py` fits them
into a band. `matrices.py` puts these together. This package needs the extra `sparse`.
"""
