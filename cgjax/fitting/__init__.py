"""Least squares: the cost of residuals, its Gauss–Newton model, and the covariance of a fit.

A fit is a minimisation of the cost in `cost.py`, by the trust-region stepper of the minimiser's
loop. So it has that loop's gate for iterates, and its derivatives. Start reading at `models.py`,
which gives the stepper a dense model for few unknowns and a matrix-free one for many. `jacobian.py`
differentiates the residuals for them, and for `covariance.py`. Then read `rounds.py`, which says
when to stop stepping, and `certificate.py`, which says whether the fit has succeeded.
"""
