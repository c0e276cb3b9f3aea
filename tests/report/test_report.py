"""The page, its verdict, and the plots as functions."""

import base64
import html
import json
import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import networkx
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from safemesh import InputError, load_certificate, report
from safemesh.network.generators import mass_spring
from safemesh.report.drawing import REASON_COLOURS
from safemesh.report.figures import draw_figures
from safemesh.report.measures import measure
from safemesh.report.verdict import judge
from support import examples
from support.runs import HOSTILE_NAMES, hostile_network, record

SAMPLES = examples.ROOT / "tests" / "samples" / "format1"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def run():
    return report.load_run(SAMPLES / "run")


@pytest.fixture(scope="module")
def long_run(run):
    """100 agents at rest for 20,000 steps, but for one spike and one timeout of agent m58."""
    network, steps = mass_spring(networkx.path_graph(100)), 20_000
    states, inputs = np.zeros((steps + 1, 200)), np.broadcast_to(0.0, (steps, 100))
    states[12_345, 2 * 57] = -1.5
    reasons = np.zeros((steps, 100), dtype=np.uint8)
    reasons[12_345, 57] = report.REASONS.index("timeout")
    arrays = {"states": states, "proposed": inputs, "applied": inputs, "reasons": reasons}
    return replace(run, network=network, certificate=None, steps=np.arange(steps + 1), **arrays)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def pictures(page):
    """The pieces of text in each image, by the image's description."""
    images = re.findall(r'<img alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)">', page)
    return {
        html.unescape(alt): set(ElementTree.fromstring(base64.b64decode(data)).itertext())
        for alt, data in images
    }


def test_the_page_has_every_part_and_needs_no_other_file(tmp_path):
    folder = shutil.copytree(SAMPLES / "run", tmp_path / "run")
    document = json.loads((folder / "certificate.json").read_text())
    document["synthesis"] = {"method": "admm", "history": [[[1, 0.2, 1.0], [2, 0.3, 0.01]]]}
    (folder / "certificate.json").write_text(json.dumps(document))
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        settings = dict(matplotlib.rcParams.copy().find_all("^(?!backend$)"))
        page = report.write_report(folder).read_text()
        assert {key: matplotlib.rcParams[key] for key in settings} == settings
    assert re.search(r"<main>\s*<header[^>]*>\s*<h1>Safe: ", page)
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    drawn = pictures(page)
    assert {"m1", "m2", "m3"} <= drawn["The network's graph"]
    assert {"watchdog", "accepted"} <= drawn["Reasons by agent and step"]
    assert {"kill m2", "joined"} <= drawn["Faults and events"]
    assert "period: 100 ms" in drawn["Step latency"]
    assert "trajectory" in drawn["Safe sets of m2"]
    assert "set 0" in drawn["ADMM's residual"]
    assert {"State velocity against its limits", "Input force against its limits"} <= set(drawn)


def test_names_stay_text_in_a_run_that_diverged_with_no_certificate(tmp_path):
    record(tmp_path, hostile_network(), None, filter="none", steps=60)
    page = report.write_report(tmp_path).read_text(encoding="utf-8")
    assert "<h1>Limits were broken</h1>" in page
    assert "<script" not in page
    assert "<img src=x" not in page
    assert all(name in html.unescape(page) for name in HOSTILE_NAMES)
    drawn = pictures(page)
    assert set(HOSTILE_NAMES[1:]) <= drawn["Reasons by agent and step"]
    assert {"$u_$", *HOSTILE_NAMES[1:]} <= drawn["Input $u_$ against its limits"]
    assert any("leaves the chart" in text for text in drawn["State $x^$ against its limits"])


def test_a_run_with_no_steps_gets_a_page_and_every_plot(tmp_path):
    folder = shutil.copytree(SAMPLES / "run", tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text())
    summary |= {"steps": 0, "complete": False, "cause": "m2 \ud800 died", "final_state": None}
    (folder / "summary.json").write_text(json.dumps(summary))
    for name in ("trace", "steps", "events"):
        (folder / f"{name}.jsonl").write_text("")
    page = report.write_report(folder).read_text()
    assert "<h1>No step was made</h1>" in page
    assert "after 0 of 12 steps: m2 \\ud800 died" in page
    draw_everything(report.load_run(folder))


def draw_everything(run):
    figure = Figure()
    axes = iter(figure.subplots(8))
    report.plot_states(next(axes), run, "position")
    report.plot_inputs(next(axes), run, "force", ["m2"])
    report.plot_sets(next(axes), run, ("m1", "position"), ("m2", "position"))
    for name in ("limits", "level", "interventions", "faults", "latency"):
        getattr(report, f"plot_{name}")(next(axes), run)
    figure.draw_without_rendering()


def test_failed_sensors_and_overflow_hide_nothing_else(run):
    states = run.states.copy()
    states[3, :2], states[3, 2], states[5, 4], states[6, 5] = np.nan, 1.25, -1e308, np.inf
    damaged = replace(run, states=states)
    assert measure(damaged).limit_shares[3] == 1.25
    draw_everything(damaged)


EVENT = {"step": 4, "agent": "m2", "kind": "unexplained", "text": "a jump"}


@pytest.mark.parametrize(
    ("change", "tone", "words"),
    [
        ({}, "good", "For all 12 steps"),
        ({"violations": 2}, "bad", "2 times"),
        (
            {"guaranteed": False, "events": {"unexplained": 1}},
            "caution",
            "step 4, agent m2: a jump",
        ),
        ({"guaranteed": False, "options": {"filter": "none"}}, "caution", "had no filter"),
        ({"complete": False, "cause": "m3 is silent"}, "caution", "m3 is silent"),
    ],
)
def test_only_a_whole_guaranteed_run_is_called_safe(run, change, tone, words):
    verdict = judge(replace(run, summary=run.summary | change, events=(EVENT,)))
    assert verdict.tone == tone
    assert words in " ".join(verdict.findings)


def test_the_verdict_trusts_the_trace_over_the_summary(long_run):
    assert long_run.summary["violations"] == 0
    assert judge(long_run).tone == "bad"
    assert "m58 breaks position >= -1 at step 12345" in judge(long_run).findings[0]


def test_one_step_of_one_agent_shows_in_a_long_run(long_run):
    states, reasons = Figure().subplots(2)
    report.plot_states(states, long_run, "position")
    band = states.collections[0].get_paths()[0].vertices
    step, value = band[band[:, 1].argmin()]
    assert (step, value) == (pytest.approx(12_345, abs=40), -1.5)
    assert states.get_ylim()[0] < -1.5
    assert states.get_legend().get_texts()[1].get_text() == "m58 (farthest)"

    report.plot_interventions(reasons, long_run)
    image = reasons.images[0].get_array()
    contrast = np.abs(image - to_rgb(REASON_COLOURS["accepted"])).max(axis=2)
    assert np.argwhere(contrast > 0.3).tolist() == [[57, 12_345 * image.shape[1] // 20_000]]


def test_a_long_run_of_many_agents_makes_small_images(long_run):
    images = [image for part in draw_figures(long_run).values() for image in part]
    assert sum(len(image.url) for image in images) < 1_000_000


def test_a_fleet_with_unlike_limits_is_drawn_as_shares_of_them(run, ax):
    document = mass_spring(networkx.path_graph(8)).to_document()
    document["agents"][4]["state_bounds"][0] = [-0.01, 5]
    states = np.zeros((13, 16))
    states[3, 8], states[4, 0] = -0.009, 0.5
    network = type(run.network).from_document(document)
    report.plot_states(ax, replace(run, network=network, states=states), "position")
    farthest, *limits = ax.lines
    assert farthest.get_ydata().min() == pytest.approx(-0.9)
    assert [line.get_ydata()[0] for line in limits] == [-1, 1]


@pytest.mark.parametrize("kind", ["reliable", "product"])
def test_the_level_and_the_outlines_are_the_certificates(run, kind):
    certificate = load_certificate(SAMPLES / f"certificate-{kind}.json")
    level, plane = Figure().subplots(2)
    report.plot_level(level, replace(run, certificate=certificate))
    x = dict(zip(run.network.agents, run.states[5].reshape(3, 2), strict=True))
    terms = [[x[name] @ part.P @ x[name] for name, part in s.items()] for s in certificate.sets]
    expected = min(map(max if kind == "product" else sum, terms))
    assert level.lines[0].get_ydata()[5] == pytest.approx(expected)

    axes = ("m2", "position"), ("m2", "velocity")
    report.plot_sets(plane, replace(run, certificate=certificate), *axes)
    for path, parts in zip(plane.collections[0].get_paths(), certificate.sets, strict=True):
        assert (path.vertices @ parts["m2"].P * path.vertices).sum(axis=1) == pytest.approx(1)


def test_a_mistyped_name_gets_a_suggestion(run, ax):
    with pytest.raises(InputError, match="did you mean 'position'"):
        report.plot_states(ax, run, "positon")
    with pytest.raises(InputError, match="did you mean 'm1'"):
        report.plot_inputs(ax, run, "force", ["m11"])
    with pytest.raises(InputError, match="did you mean 'velocity'"):
        report.plot_sets(ax, run, ("m1", "position"), ("m1", "Velocity"))
