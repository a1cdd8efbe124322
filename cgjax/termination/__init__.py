"""The tests that end a minimisation, and the status that it ends with.

A solve succeeds if its gradient meets `tol` (`tolerance.py`) or, without `tol`, by the certificate.
Start reading at `certificate.py`. It works with probes, which are evaluations near x (`probe.py`).
One of them shows whether x is stationary (`survey.py`), and a few more look for a lower point
(`newton_search.py`). `failure.py` holds the other reasons to stop.
"""
