"""The loop that all minimisers share, its parts, and the ways to run it.

Start reading at `advance` in `loop.py`. It is one pass, or turn of the loop, over the state in
`state.py`. A stepper (`stepper.py`) proposes a point, the gate (`gate.py`) decides whether it
becomes the iterate, and the scheduler (`scheduler.py`) decides what to evaluate next, and asks
the certificate when `asking.py` says so. `parts.py` assembles these for a problem.

The usual stepper is in `line_stepper.py`, and relies on `search.py`. `continuation.py` wraps
it. `region_stepper.py` steps within a trust region instead, on the model in `newton.py` or on one
from `fitting/`.

`driver.py` runs the loop for one solve, `many_starts.py` and `pool.py` for many, and
`external.py` for one optax update.
"""
