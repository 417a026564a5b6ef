"""The benchmark counts truly, trusts no solver, and reads users' files."""

import bz2
import gzip
import lzma

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from experiments import problems
from experiments.benchmark import compare, files, measure, solvers

pytestmark = [
    pytest.mark.peers,
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore:JAXopt is no longer maintained"),
]

# FISTA's count leaves out the values of its line search, and CG counts products.
COUNTED = [name for name in solvers.SOLVERS if name not in ("jaxopt FISTA", "CG", "CG, scaled")]


@pytest.mark.parametrize("name", COUNTED)
def test_a_solver_reports_the_calls_it_made(name):
    plain, calls, solver = problems.diagonal(jnp.linspace(1, 30, 10)), [], solvers.SOLVERS[name]

    def fun(x):
        jax.debug.callback(lambda: calls.append(1))
        return plain.fun(x)

    task = solvers.Task(1e-6 * solvers.residual(plain, plain.x0), 2000, 0.1)
    if solver.on_host:
        x, count = solver.solve(jax.jit(jax.value_and_grad(fun)), plain.x0, task)
    else:
        x, count = jax.jit(lambda: solver.solve(plain._replace(fun=fun), task))()
    jax.effects_barrier()
    assert count == len(calls) and np.linalg.norm(np.linspace(1, 30, 10) * x) <= task.goal


def test_fista_is_timed_for_no_gradient_beyond_its_count():
    plain, calls = problems.diagonal(jnp.linspace(1, 30, 10)), []

    def backward(x, cotangent):
        # Unlike a debug callback, this is dropped when its result is not used.
        x = jax.pure_callback(lambda x: calls.append(1) or x, x, x)
        return (cotangent * plain.hessian(x),)

    fun = jax.custom_vjp(plain.fun)
    fun.defvjp(lambda x: (plain.fun(x), x), backward)
    task = solvers.Task(1e-6 * solvers.residual(plain, plain.x0), 2000, 0.0)
    count = jax.jit(lambda: solvers.SOLVERS["jaxopt FISTA"].solve(plain._replace(fun=fun), task))()[
        1
    ]
    assert 20 < count <= len(calls) <= count + 1


def test_a_solver_that_stops_short_scores_nothing(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    entrants = {name: solvers.SOLVERS[name] for name in ("CG", "SciPy L-BFGS-B")}
    entrants["short"] = solvers.Solver(lambda problem, task: (2e-6 * problem.x0, 1))
    spectra = jnp.array([[1.0, 1, 5, 5], [1, 2, 3, 4]])
    scores = measure.measure(measure.Case(problems.diagonal, spectra, batch=True), entrants, 1)
    assert scores["CG"].evaluations == 1 + (2 + 4) / 2  # A product for each distinct eigenvalue.
    assert scores["SciPy L-BFGS-B"].run_time < np.inf
    assert scores["short"][:2] == (np.inf, np.inf)


def test_the_lasso_residual_vanishes_at_the_solution_alone():
    problem = problems.lasso(np.eye(3), np.array([100.5, -0.5, -100.0]))
    assert solvers.residual(problem, jnp.array([99.495, 0, -98.995])) < 1e-12
    assert_allclose(solvers.residual(problem, jnp.array([99.495, 0.25, -98.995])), 0.25)


def test_profile():
    costs = dict(a=np.array([1, 4, np.inf, np.inf]), b=np.array([3, 2, np.nan, 7]))
    shares = compare.profile(costs, np.array([1, 2, 3]))
    assert_allclose([shares["a"], shares["b"]], [[0.25, 0.5, 0.5], [0.5, 0.5, 0.75]])


BANNER = "%%MatrixMarket matrix coordinate real "
MATRIX = BANNER + "symmetric\n% café\n2 2 3\n1 1 2.5\n2 1 1\n2 2 2.5\n"
SAMPLES = "2 1:0.5 3:1 # café\n1 2:-2\n"
SAVED = dict(
    plain=str.encode,
    marked=lambda text: text.encode("utf-8-sig"),
    windows=lambda text: text.replace("\n", "\r\n").encode(),
    legacy=lambda text: text.replace("\n", "\r").encode(),
    loose=lambda text: ("\n" + text.replace(" ", " \t").replace("\n", " \n\n ")).encode(),
    gz=lambda text: gzip.compress(text.encode()),
    bz2=lambda text: bz2.compress(text.encode()),
    xz=lambda text: lzma.compress(text.encode()),
)


@pytest.mark.parametrize("save", SAVED)
def test_files_are_read_however_they_were_saved(save, tmp_path):
    paths = [tmp_path / name / f"data.{save}" for name in "ab"]
    for path, text in zip(paths, (MATRIX, SAMPLES), strict=True):
        path.parent.mkdir()
        path.write_bytes(SAVED[save](text))
    system, fit = files.read_all(paths).values()
    assert_allclose([system.mu, system.lipschitz, system.fun(jnp.ones(2))], [1.5, 3.5, 1.5])
    assert_allclose(fit.fun(jnp.ones(3)), 0.15 + np.log1p(np.exp([-1.5, -2])).sum())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n", "empty"),
        (MATRIX.replace("2.5", "2,5"), "line 4 should hold 3 plain numbers"),
        (MATRIX.replace("2.5", "0.5"), "not positive definite"),
        (MATRIX.replace("2.5", "nan"), "not finite"),
        (MATRIX.replace("symmetric", "general"), "not symmetric"),
        (MATRIX.replace("real", "pattern"), "real entries"),
        (BANNER + "general\n1 2 1\n1 1 1\n", "1 by 2"),
        (SAMPLES + "3 1:1\n", "two distinct labels, but there are 3"),
        (SAMPLES + "1 1:0,5\n", "line 3: '1 1:0,5'"),
        (SAMPLES + "1 1:inf\n", "not finite"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "data").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=f"data: .*{cause}"):
        files.read(tmp_path / "data")


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("data", SAMPLES.encode("utf-16"), "not UTF-8"),
        ("data", SAMPLES.encode("cp1252"), "not UTF-8"),
        ("data", gzip.compress(SAMPLES.encode(), mtime=0), "end its name with .gz"),
        ("data.gz", SAMPLES.encode(), "Not a gzipped file"),
        ("data.xz", lzma.compress(SAMPLES.encode())[:-9], "ended before"),
    ],
    ids=["utf-16", "cp1252", "no suffix", "wrong suffix", "cut short"],
)
def test_a_file_that_is_not_plain_text_is_refused_with_its_cause(name, data, cause, tmp_path):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        files.read(tmp_path / name)


def test_a_large_matrix_gets_its_extreme_eigenvalues_or_is_refused():
    n = 2100
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    exact = 2 - 2 * np.cos(np.pi * np.array([1, n]) / (n + 1))
    assert_allclose(problems.linear_system(line)[2:4], exact, rtol=1e-5)
    with pytest.raises(ValueError, match="not positive definite"):
        problems.linear_system(line - 0.5 * scipy.sparse.eye_array(n))
