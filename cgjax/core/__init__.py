"""Vectors, problems and results, which all the solvers build on.

Start with `vectors.py`: a solver sees the unknowns as a tuple of arrays, called blocks. `layout.py`
maps the user's pytree to such a vector, and `space.py` gives its inner products and norms. Then
read `problem.py`, which says what a solver is given and what it returns, and `objective.py` for the
function in it. `presenter.py` turns what a solver returns into the public `Result` of `result.py`.
"""
