import gc
import os

import jax
import pytest

# Tracing makes many small objects, and the default thresholds would collect far too often.
gc.set_threshold(100_000, 50, 100)

# With this flag, XLA reads its flags again for each program, so that they can differ between tests.
USERS_FLAGS = os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_flags_reset=true"
# These halve the time to compile. They keep XLA's passes and its code generator, and skip LLVM's.
QUICK_FLAGS = " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"

# Tests run in float64 unless they pass float32, and any implicit promotion is an error.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def compiler_flags(request):
    """Tests that are marked `optimised` compile exactly as users do, and the others quickly."""
    optimised = request.node.get_closest_marker("optimised")
    os.environ["XLA_FLAGS"] = USERS_FLAGS + ("" if optimised else QUICK_FLAGS)


@pytest.fixture
def default_promotion():
    """JAX as users have it, for code of other libraries."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
