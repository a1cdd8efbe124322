import functools
import gc
import os
import signal

import jax
import pytest

# Tracing makes many small objects, and the default thresholds would collect far too often.
gc.set_threshold(100_000, 50, 100)

# With this flag, XLA reads its flags again for each program, so that they can differ between tests.
USERS_FLAGS = os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_flags_reset=true"

# Tests run in float64 unless they pass float32, and any implicit promotion is an error.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


KEEPS_ALL_PASSES = pytest.StashKey[bool]()


def needs_default_generator(test):
    return test.get_closest_marker("optimised") is not None or test.path.parent.name == "xla"


@functools.cache
def turn_off_loop_passes():
    """They only make loops faster, and take a fifth of XLA's time on a solve.

    The next compilation reads the flag, and no flag turns them on again in this process.
    """
    passes = "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops"
    os.environ["XLA_FLAGS"] = f"{USERS_FLAGS} --xla_disable_hlo_passes={passes}"
    jax.jit(lambda: 0).lower().compile()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Puts the files that need all of XLA's passes first. Each worker takes files in this order."""
    files = {test.path for test in items if needs_default_generator(test)}
    for test in items:
        test.stash[KEEPS_ALL_PASSES] = test.path in files
    items.sort(key=lambda test: not test.stash[KEEPS_ALL_PASSES])


@pytest.fixture(autouse=True)
def compiler_flags(request):
    """Compiling is most of the suite's time, so each test gets the quickest flags that suit it."""
    test = request.node
    optimised = test.get_closest_marker("optimised") is not None
    # A flag that is left out keeps its last value, so XLA's defaults are spelled out too.
    flags = f" --xla_backend_optimization_level={3 if optimised else 0}"
    # JAX 0.10 also has an older code generator, which compiles twice as fast.
    if jax.__version_info__[:2] == (0, 10):
        flags += f" --xla_cpu_use_fusion_emitters={str(needs_default_generator(test)).lower()}"
        flags += f" --xla_cpu_parallel_codegen_split_count={32 if optimised else 1}"
    if not test.stash[KEEPS_ALL_PASSES]:
        turn_off_loop_passes()
    os.environ["XLA_FLAGS"] = USERS_FLAGS + flags


@pytest.fixture
def default_promotion():
    """JAX as users have it, for code of other libraries."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def float32_at_first():
    """JAX's default precision, which a page or an example may then change."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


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


@pytest.fixture
def interruptible():
    """Makes SIGINT raise `KeyboardInterrupt`. A shell's background job starts out ignoring it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
