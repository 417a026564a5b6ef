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

FOLDER = Path(__file__).parent / "released" / "b9ccd5d"


@pytest.fixture(scope="module")
def saved():
    return pickle.loads((FOLDER / "states.pickle").read_bytes())


@pytest.mark.parametrize("name", states.RUNS)
def test_a_pickled_state_resumes_as_it_did(name, saved):
    x, _ = states.RUNS[name](saved["states"][name], states.STEPS)
    chex.assert_trees_all_close(x, saved["later"][name], rtol=1e-4)


def test_orbax_restores_every_state_whole(saved):
    templates = {name: run(None, 0)[1] for name, run in states.RUNS.items()}
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(FOLDER / "orbax", templates)
    chex.assert_trees_all_equal(jax.device_get(restored), saved["states"])


def test_a_pickled_result_opens(saved):
    result = saved["result"]
    assert isinstance(result, adaptax.Result) and "MAX_STEPS" in repr(result)
    assert result.history.value[0] == 52 and adaptax.get_mu(result.state) == result.mu


def test_released_signatures_still_bind():
    now = states.signatures()
    for name, released in json.loads((FOLDER / "signatures.json").read_text()).items():
        # With no method named, a solver now chooses one.
        unnamed = "method KEYWORD_ONLY 'hb'", "method KEYWORD_ONLY None"
        released = [p.replace(*unnamed) for p in released]
        positional = [p for p in released if "POSITIONAL" in p]
        assert now[name][: len(positional)] == positional
        assert set(released) <= set(now[name]), name
        assert not any(p.endswith("required") for p in set(now[name]) - set(released))


def test_released_status_codes():
    names = ["CONVERGED", "MAX_STEPS", "STALLED", "DIVERGED", "NON_FINITE"]
    assert [adaptax.Status(code).name for code in range(5)] == names
