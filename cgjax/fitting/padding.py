"""The length to which a plain fit pads its residuals with zeros.

Zeros change neither the cost nor any product with J. But with them, data of many lengths share one
compiled solver. Replacing J by its triangular factor would serve all lengths, but the certificate
has to see the rounding errors of single residuals.
"""

import jax

# J is padded to at least this many entries, which cost less than a call from Python does.
LEAST_ENTRIES = 2**12
# It is not padded beyond this many, where solving takes longer than compiling.
MOST_ENTRIES = 2**22


def length_for(residuals: jax.Array, unknowns: int) -> int | None:
    """A power of two that is no less than the number of residuals, or None to leave them alone."""
    length = 1 << (max(residuals.size, LEAST_ENTRIES // (unknowns + 1)) - 1).bit_length()
    is_on_one_device = jax.device_count() == 1 or length * unknowns <= 2 * LEAST_ENTRIES
    suits = is_on_one_device and jax.typeof(residuals).sharding.mesh.empty
    return length if suits and length * unknowns <= MOST_ENTRIES else None
