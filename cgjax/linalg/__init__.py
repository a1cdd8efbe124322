"""Linear algebra, shared by the root finder, the trust region and implicit derivatives.

`orthogonal` factors a dense matrix. Elsewhere, a matrix is known only by a function that
multiplies a vector by it. Start reading at `refinement`,
which solves a `System` until every equation holds on its own scale; `damped` makes one cheaper
solve that tolerates a singular matrix. Both use the Krylov methods `cg` and `gcr`, on a matrix
scaled by `equilibration`. `sampling` estimates the sizes of rows from products with random vectors.
"""
