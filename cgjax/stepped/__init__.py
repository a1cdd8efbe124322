"""The stepped driver, which runs the trace of a solver from Python and answers its requests.

The trace is the program that `jit` would compile, with a request (`core/requests.py`) wherever the
solver needs a function of the user's. It is cut at the requests, and at the loops and conditionals
around them. Each piece is compiled once it is sure to be reached, and serves all later objectives.

The default method falls into three pieces:

    state = first_piece(x0)
    while state.is_going:                            # Python reads this one scalar.
        state = second_piece(state, f(state.point))  # This is a whole pass.
    result = third_piece(state)

Start reading at `routine.py`. `blocks.py` cuts the trace, `liveness.py` finds what each block hands
on, `legs.py` joins short blocks, `pieces.py` compiles them, `registers.py` packs the scalars, and
`placement.py` keeps arrays on their devices.
"""
