"""The trust region that least squares, Newton-CG and the root finder's hybrid method share.

A quadratic model of f is trusted within some radius of the iterate. Start reading at `region.py`,
which tests a step against the model's forecast and revises the radius. Three modules minimise a
model within the radius: `steihaug.py` from products with its matrix, `marquardt.py` from the
factors of a dense Jacobian, and `dogleg.py` for a square system. `bounded.py` makes the first two
respect bounds. `protocol.py` says what the minimiser asks of a model.
"""
