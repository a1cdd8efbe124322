"""Derivatives of a minimum or a root in the problem's data, by the implicit function theorem.

Start with `derivatives`, which gives a finished solve its derivative rule. The rule restates the
problem as a smooth one within bounds (`kkt`, `chart`, `active_set`, `local`), refines the returned
point by Newton's method (`polishing`, `solves`), checks that the theorem applies there
(`regularity`), and solves a linear system (`jacobian`). The value at a minimum has a rule of its
own (`envelope`). `modes` and `transposable` make all this work in forward and reverse mode, and
inside `jax.shard_map`.

Throughout, θ is the data, and g is the gradient of f for a minimum or the residual F for a root.
"""
