"""General constraints, by the augmented Lagrangian method (Hestenes, 1969; Powell, 1969).

A round minimises f plus a term in the constraints (`lagrangian`) by the ordinary loop of
`minimization/`, which knows nothing of them, as far as its `goal` asks. Between rounds, the
multipliers and penalties of that term change (`rounds`, `penalty`), by sizes that are measured on
the way (`survey`, `scales`). `optimality` says when a point is a solution, once `valley` has found
no lower one. `failure` says when to give up, and `restoration` what to try before that. Start with
`loop`, which joins these into one flat loop.
"""
