"""The tests that end a minimisation, and the status that it ends with.

Start reading at `success.py`, the only module that can find a solve to have converged. Without
`tol` it relies on probes, which are evaluations near x: `probe.py` makes and judges one, and
`precision.py` decides when. `failure.py` holds the other reasons to stop. `protocol.py` defines
what all these tests are told after each pass, that is, each turn of the solver's loop.
"""
