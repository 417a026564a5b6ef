"""What users saved and wrote against a release goes on working. The release wrote these files."""

import json
import pickle
from pathlib import Path

import chex
import jax
import orbax.checkpoint as ocp
import pytest
from released import states

import adaptax

RELEASES = {1: "b9ccd5d", 2: "0b089dd"}
CASES = [(version, name) for version, runs in states.RUNS.items() for name in runs]


def folder(version):
    return Path(__file__).parent / "released" / RELEASES[version]


def saved(version):
    return pickle.loads((folder(version) / "states.pickle").read_bytes())


@pytest.mark.parametrize(("version", "name"), CASES)
def test_a_pickled_state_resumes_as_it_did(version, name):
    x, _ = states.RUNS[version][name][0](saved(version)["states"][name], states.STEPS)
    chex.assert_trees_all_close(x, saved(version)["later"][name], rtol=1e-4)


@pytest.mark.parametrize("version", RELEASES)
def test_orbax_restores_every_state_whole(version):
    templates = {name: run(None, 0)[1] for name, (run, _) in states.RUNS[version].items()}
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(folder(version) / "orbax", templates)
    chex.assert_trees_all_equal(jax.device_get(restored), saved(version)["states"])


@pytest.mark.parametrize("version", RELEASES)
def test_a_pickled_result_opens(version):
    result = saved(version)["result"]
    assert isinstance(result, adaptax.Result) and "MAX_STEPS" in repr(result)
    assert result.history.value[0] == 52
    assert adaptax.get_mu(result.state) == pytest.approx(result.mu, rel=1e-5)


@pytest.mark.parametrize("version", RELEASES)
def test_released_signatures_still_bind(version):
    now = states.signatures()
    for name, released in json.loads((folder(version) / "signatures.json").read_text()).items():
        # With no method named, a solver now chooses one.
        unnamed = "method KEYWORD_ONLY 'hb'", "method KEYWORD_ONLY None"
        released = [p.replace(*unnamed) for p in released]
        positional = [p for p in released if "POSITIONAL" in p]
        assert now[name][: len(positional)] == positional
        assert set(released) <= set(now[name]), name
        assert not any(p.endswith("required") for p in set(now[name]) - set(released))


def test_released_status_codes():
    names = ["CONVERGED", "MAX_STEPS", "STALLED", "DIVERGED", "NON_FINITE", "PLATEAU", "STOPPED"]
    assert [adaptax.Status(code).name for code in range(7)] == names
