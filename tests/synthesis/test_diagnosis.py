"""When no set is found, the error names the cause, and its advice works."""

import re
from contextlib import closing

import networkx as nx
import numpy as np
import pytest

from safemesh import Network, SynthesisError, mass_spring, synthesize
from safemesh.conic import solvers as conic
from safemesh.ellipsoids.synthesis import diagnosis, search
from safemesh.options import SynthesisOptions
from support import examples
from support.fleets import Shell
from support.plants import agent, document

BOX = {"state_bounds": [[-1, 1]], "input_bounds": [[-1, 1]]}


def pair(**options):
    return mass_spring(nx.path_graph(2), **options)


def scalars(*agents, **more):
    return Network.from_document(document(list(agents), 0.1, **more))


def refusal(network, **options):
    with pytest.raises(SynthesisError) as caught:
        synthesize(network, sets=1, **options)
    assert f"({caught.value.outcome})" in str(caught.value)
    return caught.value


def figure(pattern, error):
    return float(re.search(pattern.replace("#", r"(\d+(?:\.\d+)?)"), str(error))[1])


def break_solver(monkeypatch, name):
    def fail(self, cost):
        return conic.Solution(np.full(len(cost), np.nan), "solved")

    monkeypatch.setattr(conic.Compiled, f"_solve_{name}", fail)


@pytest.mark.parametrize("method", ["central", "admm"])
@pytest.mark.parametrize(
    ("name", "status", "words"),
    [
        ("bounds_exclude_origin", 2, "agent 'm1': state_bounds: the operating point (0) is not"),
        ("plane3_one_force", 1, "(infeasible): the plant is not stabilisable"),
        ("pendulums5", 1, "merge agents, starting with pend2"),
    ],
)
def test_the_refused_examples_are_refused_for_their_cause(tmp_path, name, status, words, method):
    output = tmp_path / "certificate.json"
    output.write_text("an earlier one")
    arguments = ["--in-process"] if method == "admm" else ["--method", "central"]
    with closing(Shell(tmp_path)) as shell:
        path = examples.EXAMPLES / "refused" / f"{name}.toml"
        result = shell.run("synth", path, "-o", output, *arguments)
    assert result.returncode == status and words in result.stderr
    assert output.read_text() == "an earlier one"


@pytest.mark.parametrize(("pole", "course"), [(0.5, "grows by 5.1% a step"), (0, "never decays")])
def test_a_mode_that_no_input_reaches_is_named_with_its_states(pole, course):
    error = refusal(
        scalars(
            agent("drift", [[pole]], state_bounds=[[-1, 1]]),
            agent("driven", [[-1]], [[1]], coupling={"drift": [[1]]}, **BOX),
        )
    )
    assert (error.outcome, error.agents) == ("infeasible", ("drift",))
    assert f"No input reaches a mode that {course}, in drift (x0)" in str(error)


def test_a_mode_that_only_the_discretisation_makes_unstable_points_to_the_sample_time():
    spring = agent("spring", [[0, 1], [-100, -1]], state_bounds=[[-1, 1]] * 2)
    assert "The sample time may be the cause" in str(
        refusal(scalars(spring, discretization="euler"))
    )


def test_a_split_with_no_set_gets_advice_to_merge_which_works():
    error = refusal(
        scalars(
            agent("position", [[0]], coupling={"speed": [[1]]}, state_bounds=[[-1, 1]]),
            agent("speed", [[-1]], [[1]], **BOX),
        )
    )
    assert (error.outcome, error.agents) == ("infeasible", ("position",))
    assert "merge agents, starting with position" in str(error)
    both = agent("both", [[0, 1], [0, -1]], [[0], [1]], state_bounds=[[-1, 1]] * 2)
    assert synthesize(scalars(both), sets=1).size() > 0.5


@pytest.mark.parametrize("shape", ["union", "product"])
def test_too_much_disturbance_names_its_agent_and_about_the_share_that_works(shape):
    def network(load):
        return scalars(
            agent("calm", [[-1]], [[1]], **BOX),
            agent(
                "loaded",
                [[0]],
                [[1]],
                coupling={"calm": [[0.01]]},
                G=[[1]],
                disturbance_bounds=[[-load, load]],
                **BOX,
            ),
        )

    error = refusal(network(4), shape=shape)
    assert (error.outcome, error.agents) == ("infeasible", ("loaded",))
    share = figure("too much disturbance: a set exists for #% of it", error) / 100
    assert 0.2 <= share <= 0.25  # an input of at most 1 can hold a load of at most 1
    assert synthesize(network(4 * share), sets=1, shape=shape).size() > 0


def test_a_hopeless_disturbance_is_still_named():
    lone = agent("a", [[1]], [[1e-9]], G=[[1]], disturbance_bounds=[[-1, 1]], **BOX)
    assert "too much disturbance: a set exists only with next to none" in str(
        refusal(scalars(lone))
    )


def test_too_much_uncertainty_gives_about_the_share_that_works():
    def network(spread):
        gain = {"gain": {"nominal": 1, "relative": spread}}
        return scalars(agent("a", [[0.01]], [["gain"]], **BOX), parameters=gain)

    error = refusal(network(2.5))
    assert (error.outcome, error.agents) == ("infeasible", ("a",))
    share = figure("too much uncertainty: a set exists for #% of it", error) / 100
    assert 0.35 <= share <= 0.4  # the gain must keep its sign
    assert synthesize(network(2.5 * share), sets=1).size() > 0


def test_too_long_a_sample_time_gives_one_that_works():
    dt = figure("sample time is too long: a set exists with dt = #", refusal(pair(dt=2)))
    assert 0.1 < dt < 2 and synthesize(pair(dt=dt), sets=1).size() > 0


def test_a_kind_of_set_that_asks_too_much_points_to_one_that_exists():
    pushed = scalars(
        *(agent(own, [[0]], [[1]], coupling={other: [[30]]}, **BOX) for own, other in ("ab", "ba"))
    )
    assert "--links reliable has a set" in str(refusal(pushed, links="lossy"))
    assert synthesize(pushed, sets=1).size() > 0


def test_one_level_for_many_disturbed_agents_points_to_the_product():
    fleet = scalars(
        *(
            agent(
                f"a{i}",
                [[0]],
                [[1]],
                coupling={f"a{i - 1}": [[0.01]]} if i else {},
                G=[[1]],
                disturbance_bounds=[[-0.7, 0.7]],
                **BOX,
            )
            for i in range(3)
        )
    )
    assert "--shape product has a set" in str(refusal(fleet))
    assert synthesize(fleet, shape="product").size() > 0.9


def test_a_solver_that_fails_is_not_taken_for_infeasibility(monkeypatch):
    break_solver(monkeypatch, "clarabel")
    error = refusal(pair())
    assert error.outcome == "numerical failure"
    assert "without showing that no set exists" in str(error) and "merge" not in str(error)


def test_a_failure_of_scs_points_to_clarabel(monkeypatch):
    break_solver(monkeypatch, "scs")
    error = refusal(pair(), solver="scs")
    assert error.outcome == "numerical failure" and "clarabel finds one" in str(error)


def test_a_search_that_is_cut_short_is_not_taken_for_infeasibility(monkeypatch):
    monkeypatch.setattr(search, "_MOST_STEPS", 1)
    error = refusal(pair(), shape="product")
    assert error.outcome == "out of iterations"
    assert "without showing that no set exists" in str(error)


def test_a_diagnosis_that_runs_out_of_time_says_so(monkeypatch):
    monkeypatch.setattr(diagnosis, "_PATIENCE_S", -1.0)
    assert "Not every cause was tried" in str(refusal(pair(dt=2)))


def test_where_only_admm_failed_the_advice_is_central_synthesis():
    error = diagnosis.diagnose(pair(), SynthesisOptions(), SynthesisError("stuck", "infeasible"))
    assert error.outcome == "out of iterations" and "--method central" in str(error)
