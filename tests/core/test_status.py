"""`Status` reads the code of a result."""

import jax.numpy as jnp
import numpy as np
import pytest

from cgjax import Status


@pytest.mark.parametrize("array", [jnp.asarray, np.asarray])
def test_a_status_is_found_from_an_array(array):
    assert Status(array(3, np.int32)) is Status.NON_FINITE
    with pytest.raises(ValueError, match="not a valid Status"):
        Status(array(42, np.int32))
