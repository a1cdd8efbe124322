"""The methods of descent, which form the next search direction from the steps taken so far.

Start with `protocol.py`, which says what the minimiser tells a method and what it gets back.
`conjugate.py` runs the rules of `cgjax.directions`. `lbfgs.py` and `bfgs.py` are the quasi-Newton
methods, which take their curvature pairs from `secant.py` and their initial matrix from
`scaling.py`.

Throughout, g is the gradient, d the direction, s the step in x, y the change in g over that step,
H the estimate of the inverse Hessian, and M⁻¹ the preconditioner. A name such as `s_y` means sᵀy.
"""
