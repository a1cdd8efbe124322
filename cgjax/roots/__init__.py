"""The default root finder, which solves F(x) = 0 with one call of the residual F a pass.

Start reading at `loop`, which makes the calls and decides what is a root. A solve tries several
stages in turn: `stages` lists them and runs them. A stage is one of three methods,
`spectral`, `krylov` (with `balance`) or `hybrid` (with `differences`), and `protocol`
is the interface that they share. Without `tol`, a root is a point where rounding accounts for the
residual. `schedule` decides when to check for that, and `rounding` makes the check, with
`stencil`, `smooth_error` and `plateau`.
"""
