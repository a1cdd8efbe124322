"""All that exists only to suit the compiler. Results are the same without it, up to rounding.

Each workaround has a module, which opens with an example, and a name by which `switches.py` turns
it off. Read only the one that you need:

    "one kernel"        one_kernel/    compiles a small solve on a CPU into one native function
    "few kernels"       kernels/       rearranges a pass so that XLA makes few kernels of it
    "short sums"        sums.py        keeps a short sum in one kernel with its terms
    "shared lanes"      lanes.py       gives all solves under `vmap` one predicate
    "in-place updates"  in_place.py    updates a large state conditionally without copying it
    "no folding"        folding.py     keeps a solve of constants from compiling very slowly
    "shared code"       sharing.py     compiles a piece that is used many times only once
    "little effort"     effort.py      compiles the small pieces of a plain call without optimising

`matmuls.py` is the exception: it keeps XLA from rounding the inputs of products on a GPU or TPU.

Nothing here imports the rest of cgjax.
"""
