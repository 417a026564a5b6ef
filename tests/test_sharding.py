"""Each case runs in processes of its own, since the devices are fixed when JAX starts."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import P
from jax.sharding import AxisType, NamedSharding

import adaptax

S = np.linspace(1, 50, 64, dtype=np.float32).reshape(8, 8)
HB = dict(method="hb", rtol=1e-6)


def run(x, s, total=lambda value: value, **options):
    return adaptax.minimize(lambda x: total(jnp.sum(s * x**2 / 2 - x)), x, **options).x


def sharded_parameters(kind):
    sharding = NamedSharding(jax.make_mesh((4,), ("d",), (kind,)), P("d"))
    x, s = (jax.make_array_from_callback(S.shape, sharding, a.__getitem__) for a in (0 * S, S))
    with jax.set_mesh(sharding.mesh):
        compiled = jax.jit(run).lower(x, s).compile()
        result = compiled(x, s)
    assert result.sharding.is_equivalent_to(sharding, 2)
    for line in compiled.as_text().splitlines():
        assert " all-gather(" not in line or "[8,8]" not in line
    for shard in result.addressable_shards:
        np.testing.assert_allclose(shard.data, (1 / S)[shard.index], atol=1e-4)


def many_and_long_leaves(kind):
    sharding = NamedSharding(jax.make_mesh((4,), ("d",), (kind,)), P("d"))
    x = jax.device_put([np.zeros(8, np.float32)] * 8 + [np.zeros((4, 5000), np.float32)], sharding)

    def solve(x):
        return adaptax.minimize(lambda x: sum(jnp.sum((leaf - 1) ** 2) for leaf in x), x, **HB).x

    compiled = jax.jit(solve).lower(x).compile()
    assert " all-gather(" not in compiled.as_text()
    for leaf in compiled(x):
        assert leaf.sharding.is_equivalent_to(sharding, leaf.ndim)
        np.testing.assert_allclose(leaf, 1, atol=1e-3)


def shard_maps():
    def mapped(fun, out):
        mesh = jax.make_mesh((4,), ("d",), (AxisType.Auto,))
        return jax.jit(jax.shard_map(fun, mesh=mesh, in_specs=P("d"), out_specs=out))(S)

    def total(value):
        return jax.lax.psum(value, "d")

    sweep = mapped(jax.vmap(lambda s: run(jnp.zeros(8), s)), P("d"))
    parameters = mapped(lambda s: run(0 * s, s, total), P("d"))
    np.testing.assert_allclose([sweep, parameters], [1 / S] * 2, atol=1e-4)
    data = mapped(lambda s: run(jnp.zeros(8), s, total, rtol=1e-6), P())
    np.testing.assert_allclose(data, 1 / S.mean(0), atol=1e-4)


def launch(devices, *arguments):
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": os.path.dirname(adaptax.__path__[0]),
    }
    return subprocess.Popen([sys.executable, __file__, *arguments], env=env)


def finish(*processes):
    try:
        return [process.wait(300) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    assert finish(launch(4)) == [0]


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert finish(launch(2, address, "0"), launch(2, address, "1")) == [0, 0]


if __name__ == "__main__":
    if sys.argv[1:]:
        address, rank = sys.argv[1:]
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
        sharded_parameters(AxisType.Auto)
    else:
        for kind in (AxisType.Auto, AxisType.Explicit):
            sharded_parameters(kind)
            many_and_long_leaves(kind)
        shard_maps()
