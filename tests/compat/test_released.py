"""What users saved and wrote against a release goes on working. The release wrote these files."""

import dataclasses
import functools
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from helpers import train
from released import states

import adaptax
from adaptax._solver.check import newton

RELEASES = {1: "b9ccd5d", 2: "0b089dd", 3: "c5a85d3", 4: "7d49c18", 5: "4edb028"}
CASES = [(version, name) for version, runs in states.RUNS.items() for name in runs]


def folder(version):
    return Path(states.__file__).parent / RELEASES[version]


@functools.cache
def saved(version):
    return pickle.loads((folder(version) / "states.pickle").read_bytes())


@functools.cache
def restored(version):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder(version) / "orbax")


def shapes(run):
    """A template that needs no compilation."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: run(None, 0)[1]))


# These were saved during a probe, which is made again, or go on to probes, which have changed.
PROBING = "medium_minimize", "limited_probing", "limited_bounds"
# These go on with steps whose lengths are now chosen otherwise.
RETUNED = "limited_bounds", "constrained_hb", "constrained"


@pytest.mark.parametrize(("version", "name"), CASES)
def test_a_state_resumes_as_it_did(version, name):
    run = states.RUNS[version][name][0]
    template = shapes(run)
    migrated = adaptax.migrate(restored(version)[name], template)
    assert jax.tree.structure(migrated) == jax.tree.structure(template)
    # Arrays that orbax has placed on a device are compiled for again, so only a few get those.
    placed = migrated if name == "hb_optimizer" else jax.device_get(migrated)
    probing = name in ("dense_stepper", "new_optimizer") or (version == 2 and name in PROBING)
    for state in (saved(version)["states"][name], placed):
        x = run(state, 150 if probing else states.STEPS)[0]
        if probing:
            answer = dict(w=np.ones_like(x["w"]), b=-1.0 if name == "limited_bounds" else -2.0)
            chex.assert_trees_all_close(x, answer, atol=1e-3)
        else:
            close = dict(rtol=0.05, atol=5e-3) if name in RETUNED else dict(rtol=1e-4)
            chex.assert_trees_all_close(x, saved(version)["later"][name], **close)


@pytest.mark.parametrize("version", [1, 3, 4, 5])
def test_orbax_and_pickle_open_to_the_same_numbers(version):
    """The first are found by their names, of which some have changed, and the second by place."""
    for name, held in saved(version)["states"].items():
        migrated = jax.device_get(adaptax.migrate(restored(version)[name], held))
        for (path, leaf), twin in zip(
            jax.tree.leaves_with_path(migrated), jax.tree.leaves(held), strict=True
        ):
            if getattr(path[-1], "name", None) != "version":
                # The greatest number stands for infinity.
                leaf, twin = np.nan_to_num(leaf, nan=np.nan), np.nan_to_num(twin, nan=np.nan)
                np.testing.assert_array_equal(leaf, twin, jax.tree_util.keystr(path))


@pytest.mark.parametrize("version", [4, 5])
@pytest.mark.parametrize("name", states.IN_CHECK)
def test_a_check_that_was_cut_short_goes_on_from_where_it_was(name, version):
    run, place = states.IN_CHECK[name], folder(version) / "in_check"
    held = pickle.loads((place / "states.pickle").read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        migrated = adaptax.migrate(checkpointer.restore(place / "orbax")[name], shapes(run))
    for state in (held["states"][name], jax.device_get(migrated)):
        assert state.check.active and state.optimizer.phase == state.optimizer.method
        end = run(state, 1000)[1]
        assert end.status == adaptax.Status.CONVERGED
        # Conjugate gradients now also run from a random residual, which those releases lacked.
        random = 2 * (newton.LOOKS + end.steps / 10) if state.check.cg else 0
        assert -10 <= end.grad_evals - held["grad_evals"][name] <= 10 + random


@pytest.mark.parametrize("name", ["hb_optimizer", "dense_optimizer"])
def test_a_pickle_of_format_4_runs_in_a_scan_and_finds_noise(name):
    x, state = saved(4)["states"][name]
    make = adaptax.adaptive_auto if "dense" in name else adaptax.adaptive_hb

    def grad(x):
        return jax.tree.map(lambda g, x: g + jnp.sin(1e9 * x), jax.grad(states.loss)(x), x)

    x, state, _ = train(optax.chain(make()), grad, x, 1000, state)
    assert adaptax.get_noise(state) > 0.5 and states.loss(x) < 0.05


@pytest.mark.parametrize(("version", "name"), [(1, "optimizer"), (2, "dense_optimizer")])
@pytest.mark.core
def test_a_migrated_pickle_follows_the_parameters(version, name):
    x, state = saved(version)["states"][name]
    make = adaptax.adaptive_auto if "dense" in name else adaptax.adaptive_hb
    optimizer = optax.chain(make())
    migrated = adaptax.migrate(state, optimizer.init(x))
    chex.assert_trees_all_equal(migrated[0].last_grad, state[0].last_grad)
    box = functools.partial(jax.tree.map, lambda leaf: jnp.clip(leaf, -1.0, 0.5))
    x = train(optimizer, jax.grad(states.loss), x, 100, migrated, box)[0]
    chex.assert_trees_all_close(x, dict(w=np.full(3, 0.5), b=-1.0))


def test_a_pickle_of_format_3_migrates_from_inside_a_dataclass():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Run:
        state: tuple

    for name in (name for name in states.RUNS[3] if name.endswith("optimizer")):
        template = Run(shapes(states.RUNS[3][name][0]))
        chex.assert_trees_all_equal(
            adaptax.migrate(Run(saved(3)["states"][name]), template).state,
            adaptax.migrate(restored(3)[name], template.state),
        )


def test_a_state_from_a_later_release_is_refused():
    state = adaptax.adaptive_hb().init(0.0)
    with pytest.raises(ValueError, match="later release"):
        adaptax.migrate(state._replace(version=state.version + 1), state)


def test_a_batch_of_format_2_states_opens():
    """vmap gives every leaf a first axis."""
    init = adaptax.adaptive_auto().init
    for name, start in dict(dense=states.start(), limited=states.wide_start()).items():
        old = restored(2)[f"{name}_optimizer"][1][0]
        batch = jax.tree.map(lambda x: np.stack([x, x]), (old, init(start)))
        alone = adaptax.migrate(old, init(start))
        chex.assert_trees_all_close(jax.tree.map(lambda x: x[1], adaptax.migrate(*batch)), alone)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("dense_optimizer", dict(metric="limited"), "another metric"),
        ("limited_optimizer", {}, r"\['last_step'\]\['w'\] has shape \(150,\)"),
        ("solve", {}, "has no 'last_step'"),
    ],
)
def test_a_template_that_does_not_fit_is_refused(name, options, cause):
    old = restored(2)[name]
    old = old["optimizer"] if name == "solve" else old[1][0]
    with pytest.raises(ValueError, match=cause):
        adaptax.migrate(old, adaptax.adaptive_auto(**options).init(states.start()))


@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.core
def test_a_pickled_result_opens(version):
    result = saved(version)["result"]
    assert isinstance(result, adaptax.Result) and adaptax.Status(result.status).name in repr(result)
    assert result.history.value[0] == 52 and result.history.momentum.shape == (7,)
    assert adaptax.get_mu(result.state) == pytest.approx(result.mu, rel=1e-5)


def test_released_status_codes():
    names = ["CONVERGED", "MAX_STEPS", "STALLED", "DIVERGED", "NON_FINITE", "PLATEAU", "STOPPED"]
    assert [adaptax.Status(code).name for code in range(7)] == names
