"""The ways to form a search direction: conjugate gradients, L-BFGS and BFGS."""
