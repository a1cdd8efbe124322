"""Reads and checks what the user passes, with one file for each argument or family of them.

Bad input gets its error here, before anything is compiled. Start reading at `problem.py`, which
calls the others and assembles a problem.
"""
