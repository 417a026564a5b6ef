"""The documented commands run."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def command(*words):
    return subprocess.check_output([sys.executable, "-m", *words], cwd=ROOT, text=True)


def test_logistic_regression_matches_scikit_learn():
    output = command("experiments.logistic")
    ours, tuned, raw = (line.split() for line in output.splitlines() if "gradients" in line)
    assert "adaptive_hb()" in ours and "CONVERGED" in raw and int(ours[-6]) < int(tuned[-6])
    assert float(ours[-1]) < 1e-4 and float(raw[-1]) < 1e-4


@pytest.mark.peers
def test_quick_experiments(tmp_path):
    command("experiments", "--quick", "--out", tmp_path)
    assert (tmp_path / "benchmark.md").read_text().count("| 1 of 1 |") == 18
    figures = "case1 denoising logistic momentum pictures power profile sweep uniform"
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == figures.split()
