"""From the user's functions to a compiled solve.

Every call traces the functions again, so that it solves them as they are now. Their arrays and
numbers are then taken out and passed as arguments. What remains is a `Program`, and equal programs
share one compiled solve. Start reading at `running.py`, and then read `program.py`.
"""
