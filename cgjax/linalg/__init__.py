"""Linear algebra, shared by the root finder, the trust region and implicit derivatives.

`orthogonal` factors a dense matrix. Elsewhere, a matrix is known only by its products with vectors.
Start reading at `refinement`, which solves a system until every equation holds on its own scale. It
uses the Krylov methods `cg`, `minres` and `gcr`, on a matrix scaled by `equilibration`. `sampling`
estimates the sizes of rows from products with random vectors.
"""
