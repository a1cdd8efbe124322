"""Solves on four CPU devices, each compared with the same solve on one."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import cgjax

gc.set_threshold(100_000)  # Tracing makes many small objects.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
MESH = jax.make_mesh((4,), ("d",), (AxisType.Auto,))
ROWS = NamedSharding(MESH, P("d"))
DATA = np.random.default_rng(0).uniform(1, 3, (16, 14))  # too many for a dense Jacobian


def loss(x, data):
    return jnp.sum(jnp.exp(x) - data * x) + jnp.sum(x) ** 2 / 100


def residual(x, data, total=jnp.sum):
    return jnp.exp(x) - data + total(x) / 50


EXPECTED = cgjax.minimize(loss, np.zeros_like(DATA), DATA, tol=1e-11).x


def check(x):
    np.testing.assert_allclose(x, EXPECTED, atol=1e-9)
    assert x.sharding.is_equivalent_to(ROWS, 2), x.sharding


def named_sharding():
    x0, data = jax.device_put((np.zeros_like(DATA), DATA), ROWS)
    for solve in (
        lambda x0, data: cgjax.minimize(loss, x0, data).x,
        lambda x0, data: cgjax.minimize(loss, x0, data, memory=0, bounds=(-9, 9)).x,
        lambda x0, data: cgjax.root(residual, x0, data).x,
    ):
        compiled = jax.jit(solve).lower(x0, data).compile()
        assert "all-gather" not in compiled.as_text() and "all-to-all" not in compiled.as_text()
        check(compiled(x0, data))


def explicit_sharding():
    with jax.set_mesh(jax.make_mesh((4,), ("d",), (AxisType.Explicit,))):
        x0, data = jax.device_put((np.zeros_like(DATA), DATA), P("d"))
        check(cgjax.minimize(loss, x0, data).x)


def one_problem_in_shard_map():
    def total(x):
        return jax.lax.psum(jnp.sum(x), "d")

    def shard_loss(x, data):
        return total(jnp.exp(x) - data * x) + total(x) ** 2 / 100

    def solve(x0, data):
        by_root = cgjax.root(lambda x: residual(x, data, total), x0, tol=1e-11).x
        return cgjax.minimize(shard_loss, x0, data).x, by_root

    for x in jax.jit(jax.shard_map(solve, mesh=MESH, in_specs=P("d"), out_specs=P("d")))(
        0 * DATA, DATA
    ):
        check(x)


def a_problem_a_device_in_shard_map():
    def solve(data):
        return cgjax.minimize(
            lambda x: jnp.sum(jnp.exp(x) - data * x), np.zeros(data.shape), memory=0
        ).x

    x = jax.jit(jax.shard_map(solve, mesh=MESH, in_specs=P("d"), out_specs=P("d")))(DATA)
    np.testing.assert_allclose(x, np.log(DATA), atol=1e-9)


def derivatives_in_shard_map():
    def summed(terms):
        return jax.lax.psum(terms, "d")

    def replicated(data):  # x is on every device, and the data is divided
        found = cgjax.minimize(
            lambda x: summed(jnp.sum(data * jnp.exp(x) - x)), jnp.zeros(14), bounds=(-9, 9)
        )
        return jnp.sum(found.x) + found.fun

    def divided(data):
        def total(x):
            return summed(jnp.sum(x))

        return total(cgjax.root(lambda x: residual(x, data, total), 0 * data).x)

    def separate(data):
        x = cgjax.minimize(lambda x: jnp.sum(jnp.exp(x) - data * x), np.zeros(data.shape)).x
        return summed(jnp.sum(x))

    def sharded(function, out_specs):
        return jax.shard_map(function, mesh=MESH, in_specs=P("d"), out_specs=out_specs)

    expected = np.broadcast_to(1 / DATA.mean(0) - 1 / DATA.sum(0), DATA.shape)
    np.testing.assert_allclose(jax.jit(jax.grad(sharded(replicated, P())))(DATA), expected)
    jacobian = np.diag(np.exp(EXPECTED).ravel()) + 1 / 50
    coupled = np.linalg.solve(jacobian, np.ones(DATA.size)).reshape(DATA.shape)
    for function, expected in ((divided, coupled), (separate, 1 / DATA)):
        np.testing.assert_allclose(jax.jit(jax.grad(sharded(function, P())))(DATA), expected)


def starts_across_devices():
    starts = np.linspace(-9, 9, 22)  # does not divide by four
    solve = jax.jit(lambda x0s: cgjax.multistart(lambda x: (x**2 - 4) ** 2 + x, x0s, tol=1e-9))
    found = solve(starts)
    assert found.all.success.all() and found.all.x.shape == (22,)
    np.testing.assert_allclose(found.best.x, np.roots([4, 0, -16, 1]).min())
    assert len(found.all.x.sharding.device_set) == 4
    seen = []  # the starts that fill up the last device are not the user's
    found = cgjax.multistart(jnp.cosh, starts, method="fr", callback=cgjax.on_host(seen.append))
    assert len(seen) == found.all.nit.sum()


def starts_on_explicit_axes():
    mesh = jax.make_mesh((2, 2), ("d", "e"))
    starts = jax.device_put(np.linspace(-3, 3, 6), NamedSharding(mesh, P("d")))

    def solve(x0s, c=4.0):
        return cgjax.multistart(lambda x: (x**2 - c) ** 2, x0s, method="fr", tol=1e-9)

    np.testing.assert_allclose(np.abs(solve(starts).all.x), 2)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(np.abs(solve(starts).all.x), 2)
        slope = jax.jit(jax.grad(lambda c, x0s: jnp.abs(solve(x0s, c).best.x)))(4.0, starts)
    np.testing.assert_allclose(slope, 1 / 4)


if __name__ == "__main__":
    named_sharding()
    explicit_sharding()
    one_problem_in_shard_map()
    a_problem_a_device_in_shard_map()
    derivatives_in_shard_map()
    starts_across_devices()
    starts_on_explicit_axes()
