"""Each case runs in processes of its own, since the devices are fixed when JAX starts."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import train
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


# The JAX lines differ in the types that they trace, and the newer is thrice as slow to compile.
RUNS_ALL = jax.__version_info__ < (0, 11)
WEIGHT, TOP = 0.25, 0.2


def fit(s, total=lambda value: value, x0=None, **options):
    x0 = jnp.zeros_like(s) if x0 is None else x0
    return run(x0, s, total, **{"rtol": 1e-6} | options)


def slope(solution):
    return lambda s, *rest: jax.grad(lambda s: solution(s, *rest).sum())(s)


def linear(s, total=None):
    return adaptax.solve(lambda x: s * x, jnp.ones_like(s)).x


def boxed(s, *rest):
    return fit(s, *rest, bounds=(0.0, TOP), prox=adaptax.prox.l1(WEIGHT), method="hb")


def sweep(s):
    """Over the data, the bounds and the weight."""
    options = dict(bounds=(0.0, TOP + 0 * s[0]), prox=adaptax.prox.l1(WEIGHT + 0 * s[0]))
    return fit(s, x0=jnp.zeros(8), **options)


def weighted(s):
    """Unlike the default, a momentum method gives its prox a step that varies with the device."""
    return fit(s, x0=jnp.zeros(8), prox=adaptax.prox.l1(WEIGHT + 0 * s), method="hb")


def centre(s, total=lambda value: value):
    return adaptax.minimize(lambda x: total(jnp.sum((x - s) ** 2)), 0.0, **HB).x


def every_field(s):
    """JAX lowers nothing for a field that is dropped, such as `mu`."""
    result = adaptax.minimize(lambda x: jnp.sum((x - s[:3]) ** 2), jnp.zeros(3))
    return jnp.where(result.success, jnp.round(result.mu, 1), 0) + 0 * s


def errors(s, total=lambda value: value):
    def fun(x):
        return total(jnp.sum(s * x**2 / 2 - x))

    return adaptax.covariance(fun, adaptax.minimize(fun, jnp.zeros_like(s), **HB)).standard_errors


def constrained(s):
    return fit(s, x0=jnp.zeros(8), constraints=dict(type="ineq", fun=lambda x: TOP - x))


def matrix(s):
    return adaptax.solve(jnp.diag(s), jnp.ones(8)).x


def pooled(s, total=lambda value: value):
    """Every device holds some of the data, and all of x."""
    return fit(s, total, jnp.zeros(8), method="hb")


def projected(s):
    """In `shard_map` each device has a problem of its own."""
    chain = optax.chain(adaptax.adaptive_auto(), optax.clip(0.1))
    x0 = jnp.zeros_like(s)
    return train(chain, lambda x: s * x - 1, x0, 200, None, lambda x: jnp.minimum(x, TOP))[0]


BOXED = np.minimum((1 - WEIGHT) / S, TOP)
BOXED_SLOPE = np.where(BOXED < TOP, -BOXED / S, 0)
# What is run on the rows of S, whether it sums a value across the devices, and the answer.
FORMS = {
    "parameters": (
        lambda s, *rest: fit(s, *rest, bounds=(0.0, TOP), rtol=None),
        True,
        (1 / S).clip(0, TOP),
    ),
    "derivative with bounds and a penalty": (slope(boxed), True, BOXED_SLOPE),
    "derivative of solve": (slope(linear), False, -1 / S**2),
    "derivative of a data-parallel fit": (
        slope(pooled),
        True,
        np.tile(-1 / 8 / S.mean(0) ** 2, (8, 1)),
    ),
    "derivative of a sweep": (slope(jax.vmap(sweep)), False, BOXED_SLOPE),
    "a projected optax loop": (projected, False, (1 / S).clip(0, TOP)),
    "sweep of solve": (jax.vmap(matrix), False, 1 / S),
}
# Those that go wrong in one way of sharding only.
SPECIAL = {
    "Auto": {},
    "Explicit": {
        "every field of a sweep": (jax.vmap(every_field), False, 2 + 0 * S),
        "covariance": (errors, False, S**-0.5),
        "sweep with constraints": (jax.vmap(constrained), False, (1 / S).clip(0, TOP)),
    },
    "shard_map": {
        "sweep of weights": (jax.vmap(weighted), False, (1 - WEIGHT) / S),
        "derivative of a scalar": (slope(centre), True, 1 / 64 + 0 * S),
    },
}


def every_form(kind):
    axis = AxisType.Explicit if kind == "Explicit" else AxisType.Auto
    mesh = jax.make_mesh((4,), ("d",), (axis,))
    for name, (form, sums, answer) in (FORMS | SPECIAL[kind]).items():
        if kind == "shard_map":
            rest = [lambda value: jax.lax.psum(value, "d")] * sums
            specs = dict(mesh=mesh, in_specs=P("d"), out_specs=P("d"))
            form = jax.shard_map(lambda s, form=form, rest=rest: form(s, *rest), **specs)
        with jax.set_mesh(mesh):
            rows = jax.device_put(S, P("d"))
            lowered = jax.jit(form).lower(rows)
            # Only in `shard_map` do the sums across devices rest on our code and not on XLA's.
            if name == "parameters" or (RUNS_ALL and (kind == "shard_map" or name not in FORMS)):
                np.testing.assert_allclose(lowered.compile()(rows), answer, atol=1e-4, err_msg=name)
    if kind != "shard_map":
        many_and_long_leaves(axis)
    if kind == "Explicit":  # Two processes run this with Auto axes.
        sharded_parameters(axis)


def launch(devices, *arguments):
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    return subprocess.Popen([sys.executable, __file__, *arguments], env=env)


def finish(*processes):
    try:
        return [process.wait(300) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("kind", ["Auto", "Explicit", "shard_map"])
def test_every_form_on_four_devices(kind):
    assert finish(launch(4, kind)) == [0]


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert finish(launch(2, address, "0"), launch(2, address, "1")) == [0, 0]


if __name__ == "__main__":
    if sys.argv[2:]:
        address, rank = sys.argv[1:]
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
        sharded_parameters(AxisType.Auto)
    else:
        every_form(sys.argv[1])
