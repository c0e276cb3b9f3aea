"""Our conic layer against cvxpy, and solvers that are slow, fail or panic."""

import os
import signal
import threading
import time

import cvxpy as cp
import numpy as np
import pytest

from safemesh import InputError, Network, synthesize
from safemesh.conic import isolation, solvers
from safemesh.conic.problem import Problem
from safemesh.ellipsoids.cost import cost_warning
from safemesh.launch.commands.check import check
from safemesh.options import SynthesisOptions
from support import examples

A, ROWS = np.random.default_rng(0).normal(size=(2, 3, 3)) * [[[0.3]], [[1]]]


def largest_invariant_ellipsoid():
    problem = Problem()
    E = problem.symmetric(3)
    problem.psd_blocks({(0, 0): 0.8 * E, (1, 0): A @ E, (1, 1): E})
    problem.nonnegative(np.ones((3, 1)) - E.quadratic_forms(ROWS))
    return problem, E, -problem.geometric_mean(problem.determinant_factors(E))


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("solver", ["clarabel", "scs", "cvxpy:CLARABEL", "cvxpy:scs"])
def test_every_solver_agrees_with_the_same_program_written_in_cvxpy(solver, is_long, monkeypatch):
    X = cp.Variable((3, 3), PSD=True)
    limits = [0.8 * X - A @ X @ A.T >> 0, cp.diag(ROWS @ X @ ROWS.T) <= 1]
    cp.Problem(cp.Maximize(cp.log_det(X)), limits).solve("CLARABEL")
    monkeypatch.setattr(solvers, "_LONG_SOLVE", 0 if is_long else 10**9)
    problem, E, cost = largest_invariant_ellipsoid()
    solution = problem.minimise(cost, solver)
    assert solution.status == "solved"
    np.testing.assert_allclose(E.value(solution.x), X.value, atol=5e-3 * np.abs(X.value).max())


def test_synthesis_through_cvxpy_finds_the_same_set():
    found = synthesize(examples.network("chain3"), sets=1, solver="cvxpy:CLARABEL")
    assert found.size() == pytest.approx(examples.REFERENCE["chain3"]["reliable"], rel=0.01)


@pytest.mark.parametrize("name", ["NOSUCH", "SCIPY"])
def test_a_solver_that_cannot_serve_is_refused_with_those_that_can(name):
    with pytest.raises(InputError, match=f"no solver {name}.*CLARABEL"):
        synthesize(examples.network("chain3"), solver=f"cvxpy:{name}")


def test_scs_at_its_limit_is_out_of_iterations():
    problem, _, cost = largest_invariant_ellipsoid()
    compiled = solvers.Compiled(problem.standard_form(), "scs", settings={"max_iters": 30})
    assert compiled.solve(problem.cost(cost)).status == "out of iterations"


def test_a_panic_is_hidden_and_other_words_are_not(capfd):
    for words in (b"thread '<unnamed>' panicked at src/cones.rs", b"a user's words"):
        with isolation.panics_hidden():
            os.write(2, words)
    assert capfd.readouterr().err == "a user's words"


def test_a_solver_that_dies_is_a_numerical_failure(monkeypatch):
    monkeypatch.setattr(solvers, "_LONG_SOLVE", 0)
    monkeypatch.setattr(solvers.Compiled, "_solve_clarabel", lambda *_: os._exit(134))
    problem, _, cost = largest_invariant_ellipsoid()
    assert problem.minimise(cost, "clarabel").status == "numerical failure"


def test_ctrl_c_ends_a_solve_that_heeds_no_signal():
    started, starting = os.pipe()

    def deaf():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        os.write(starting, b"%d" % os.getpid())
        time.sleep(600)

    def interrupt():
        children.append(int(os.read(started, 20)))
        time.sleep(0.2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    children, usual = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        isolation.in_child(deaf)
    signal.signal(signal.SIGINT, usual)
    with pytest.raises(ProcessLookupError):
        os.kill(children[0], 0)


def rod(n):
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2.1 * np.eye(n)
    return Network.from_matrices(
        A, np.eye(n, 1), partition=[n], time="continuous", dt=1, state_bounds=[-1, 1]
    )


def test_a_large_agent_is_warned_of_or_refused_at_once_with_the_way_out(tmp_path, capsys):
    assert cost_warning(rod(12), SynthesisOptions()) is None
    assert "minutes" in cost_warning(rod(30), SynthesisOptions(sets=1))
    with pytest.raises(InputError, match=r"60 states.*--shape lookahead"):
        synthesize(rod(60))
    rod(60).save(tmp_path / "rod.toml")
    check(tmp_path / "rod.toml")
    assert "--shape lookahead" in capsys.readouterr().out
