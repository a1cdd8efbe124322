"""Two processes solve one sharded problem. Meant for a network namespace with only loopback."""

import fcntl
import socket
import struct
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import cgjax

COORDINATOR = "127.0.0.1:29500"


def bring_up_loopback():
    set_flags, up = 0x8914, 0x1  # SIOCSIFFLAGS, IFF_UP
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH14x", b"lo", up))


def loss(x):
    return jnp.sum(jnp.exp(x) - jnp.arange(1.0, 65) * x) + jnp.sum(x) ** 2 / 100


def work(rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(COORDINATOR, 2, rank, coordinator_bind_address=COORDINATOR)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("d",)), PartitionSpec("d"))
    x0 = jax.make_array_from_process_local_data(sharding, np.zeros(32))
    shared, alone = (cgjax.minimize(loss, start, tol=1e-10) for start in (x0, np.zeros(64)))
    assert shared.success and alone.success
    (shard,) = shared.x.addressable_shards
    np.testing.assert_allclose(
        shard.data, np.asarray(alone.x)[32 * rank : 32 * rank + 32], atol=1e-9
    )

    starts = jax.make_array_from_process_local_data(sharding, np.array([1.0, 3.0]) * (1 - 2 * rank))
    best = cgjax.multistart(lambda x: (x**2 - 4) ** 2 + x, starts, method="fr", tol=1e-7).best
    np.testing.assert_allclose(best.x, np.roots([4, 0, -16, 1]).min())


if __name__ == "__main__":
    if len(sys.argv) > 1:
        work(int(sys.argv[1]))
    else:
        assert [name for _, name in socket.if_nameindex() if name.startswith("e")] == []
        bring_up_loopback()
        workers = [subprocess.Popen([sys.executable, __file__, rank]) for rank in "01"]
        try:
            sys.exit(any([worker.wait(timeout=200) for worker in workers]))  # noqa: C419
        finally:
            for worker in workers:
                worker.kill()
