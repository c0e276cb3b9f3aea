"""Bundles, and nodes that run from them with no supervisor, as in a deployment."""

import json
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import pytest

import safemesh
from safemesh.coordinator.metrics import to_metrics
from safemesh.coordinator.status import fleet_status, process_status, read_status
from safemesh.errors import InputError
from safemesh.launch.jobs.bundle import Bundle, make_bundles
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.children import Children
from safemesh.launch.node.process import main
from safemesh.launch.node.roles import agent_config, whole_problem
from safemesh.launch.node.state import State, fleet_id, read_kept
from safemesh.options import RunOptions, SynthesisOptions
from safemesh.protocol.report import Report
from support import examples, simulated
from support.fleets import SLOWEST_S, job_for, read_lines, wait_for

SAMPLES = examples.ROOT / "tests" / "samples" / "format1"


def bundles_of(job):
    return make_bundles(job, {name: f"{name}:7400" for name in job.peers()}, "run")


class Nodes:
    """A job's bundles in `folder`, with ports that stay reserved."""

    def __init__(self, job, folder):
        self._reserved = Children(job, hosted=job.peers())
        self._folder = folder
        self.results = folder / "coordinator" / "results"
        self.running = {}
        for name, bundle in self._reserved.bundles.items():
            bundle.save(folder / name, self._reserved.keys[name])

    def start(self, *names):
        for name in names or self._reserved.bundles:
            descriptor = self._reserved.listeners[name].fileno()
            command = [sys.executable, "-P", "-m", "safemesh.launch.node", self._folder / name]
            self.running[name] = subprocess.Popen(
                [*command, f"--listener-fd={descriptor}"],
                pass_fds=[descriptor],
                stderr=subprocess.PIPE,
                text=True,
            )

    def status(self, name):
        try:
            return read_status(self.results)["processes"][name]
        except InputError:
            return process_status(None, 0, "down")

    def logs(self):
        """Wait for all to end by themselves."""
        logs = {name: node.communicate(timeout=SLOWEST_S)[1] for name, node in self.running.items()}
        assert all(node.returncode == 0 for node in self.running.values()), logs
        return logs

    def close(self):
        for node in self.running.values():
            node.kill()
            node.wait()
            node.stderr.close()
        self._reserved.close()


def test_nodes_synthesise_and_run_in_one_job_and_outlast_the_plants_restart(tmp_path):
    run = RunOptions(steps=400, learner="push", plant="worst")
    job = Job(examples.network("chain3"), SynthesisOptions(sets=1), run, patience_s=SLOWEST_S)
    with closing(Nodes(job, tmp_path)) as nodes:
        nodes.results.mkdir()
        (nodes.results / "summary.json").write_text("an earlier run's")
        nodes.start("m1", "coordinator")
        wait_for(lambda: nodes.status("m1")["phase"] == "synthesis", "the first agent")
        assert nodes.status("m1")["links"]["m2"] == "down"
        assert (tmp_path / "m1" / "state" / "health").exists()
        nodes.start("plant", "m3", "m2")

        def has_made_steps():  # the bookmark is there from step 0
            return any(read_kept(p)["step"] for p in tmp_path.glob("plant/state/*/bookmark.json"))

        wait_for(has_made_steps, "the first steps")
        nodes.running["plant"].terminate()
        nodes.running["plant"].communicate(timeout=SLOWEST_S)
        assert nodes.running["plant"].returncode == 143  # not 0, or nothing would restart it
        nodes.start("plant")
        assert "No limit was broken in 400 steps" in nodes.logs()["coordinator"]
    certificate = safemesh.load_certificate(nodes.results / "certificate.json")
    assert certificate.synthesis["method"] == "admm"
    trace = read_lines(nodes.results / "trace.jsonl")
    assert [line["step"] for line in trace[::3]] == list(range(400))
    expected = simulated.run_job(Job(job.network, None, run, certificate)).states
    assert [line["state"] for line in trace[::3]] == expected[:-1, :2].tolist()
    assert (nodes.results / "report.html").exists()
    assert (nodes.results / "earlier" / "1" / "summary.json").read_text() == "an earlier run's"
    assert read_status(nodes.results)["state"] == "finished"
    # The next start is a new run, which need not synthesise.
    assert not list(tmp_path.glob("*/state/job-*"))
    assert len(list(tmp_path.glob("*/state/checkpoint-*"))) == 3


def test_an_agent_with_another_certificate_ends_the_job_with_the_difference(tmp_path):
    with closing(Nodes(job_for(examples.certificate("chain3")), tmp_path)) as nodes:
        other = examples.certificate("chain3", links="lossy").share("m3").to_plain()
        bundle = Bundle.load(tmp_path / "m3")
        replace(bundle, contents={**bundle.contents, "share": other}).save(tmp_path / "m3")
        nodes.start("coordinator", "plant", "m3")
        assert "m3: the certificate differs" in nodes.logs()["coordinator"]
    assert read_status(nodes.results)["state"] == "failed"
    assert not (nodes.results / "summary.json").exists()


def test_an_agent_is_healthy_while_its_learner_loads(tmp_path):
    (tmp_path / "slow.py").write_text("import time; time.sleep(1000)")
    job = job_for(examples.certificate("chain3"), learner=f"{tmp_path / 'slow.py'}:act")
    with closing(Nodes(job, tmp_path)) as nodes:
        nodes.start("m1")
        health = tmp_path / "m1" / "state" / "health"
        wait_for(health.exists, "a sign of health")
        health.unlink()
        wait_for(health.exists, "another")


def test_an_agents_bundle_holds_nothing_of_agents_that_are_not_its_neighbours():
    job = job_for(examples.certificate("chain3"), initial=(0, 0, 0, 0, 0.0625, 0))
    text = bundles_of(job)["m1"].to_json()
    assert "m3" not in text and "k2_3" not in text and "0.0625" not in text


def test_state_is_kept_apart_for_each_job_but_a_checkpoint_serves_any_run(tmp_path):
    job = Job(examples.network("chain3"), SynthesisOptions(), RunOptions())
    first, longer, lossy = (
        State(tmp_path, bundles_of(each)["m1"])
        for each in (
            job,
            replace(job, run=RunOptions(steps=5)),
            replace(job, synthesis=SynthesisOptions(links="lossy")),
        )
    )
    assert len({first.journal, longer.journal, lossy.journal}) == 3
    assert first.checkpoint == longer.checkpoint != lossy.checkpoint
    assert first.next_incarnation() < longer.next_incarnation()


def test_incarnations_rise_when_the_clock_is_set_back_or_the_folder_is_lost(tmp_path, monkeypatch):
    bundles = bundles_of(Job(examples.network("chain3"), SynthesisOptions(), RunOptions()))
    plant, agent = (State(tmp_path / name, bundles[name]) for name in ("plant", "m1"))
    monkeypatch.setattr("time.time_ns", lambda: 10**18)
    first = plant.next_incarnation()
    last = [agent.next_incarnation() for _ in range(5)][-1]
    monkeypatch.setattr("time.time_ns", lambda: 10**17)
    assert plant.next_incarnation() >= first + 2**32  # above every attempt that it issued
    monkeypatch.setattr("time.time_ns", lambda: 10**18 + 10 * 10**9)
    assert State(tmp_path / "new", bundles["m1"]).next_incarnation() > last


def test_a_process_restarts_on_a_full_disk_as_a_later_incarnation(tmp_path, monkeypatch):
    def refuse(path, text):
        raise InputError(f"cannot write {path}: No space left on device")

    state = State(tmp_path, bundles_of(job_for(examples.certificate("chain3")))["plant"])
    first = state.next_incarnation()
    monkeypatch.setattr("safemesh.launch.node.state.write_text", refuse)
    assert [state.next_incarnation() for _ in range(2)] == [first + 2**32, first + 2**33]


def test_bundles_of_format_1_still_open():
    agent, plant = (Bundle.load(SAMPLES / "bundle" / name) for name in ("m1", "plant"))
    _, certificate = whole_problem(plant)
    assert agent_config(agent).share.digest() == certificate.share("m1").digest()
    assert fleet_id(agent) == fleet_id(plant) and agent.faults[0].link == ("m1", "m2")


def test_a_status_of_format_1_still_opens(command):
    status, out, _ = command("status", SAMPLES / "status.json")
    assert status == 0 and "m2 silent" in out and "25%" in out


def test_a_bundle_of_a_later_format_is_refused(tmp_path):
    (tmp_path / "bundle.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="format 2"):
        Bundle.load(tmp_path)


def test_names_stay_text_in_the_status_and_the_metrics(command, tmp_path):
    name = '[red]"a\\b"\x1b\n'
    report = Report("run", 7, {name: "down"}, {"accepted": 1, "timeout": 2, "backup": 1})
    snapshot = fleet_status("running", None, {name: process_status(report, 0, "up")})
    metrics = to_metrics(snapshot).split("\n")
    assert 'safemesh_deadline_misses_total{process="[red]\\"a\\\\b\\"\x1b\\n"} 2' in metrics
    (tmp_path / "status.json").write_text(json.dumps({**snapshot, "time": 0}))
    status, out, err = command("status", tmp_path)
    assert '[red]"a\\b"\\x1b\\n' in out and "75%" in out
    assert status == 1 and "stopped reporting" in err


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [(["--help"], 0, "usage"), ([], 2, "required: bundle"), (["a", "--kyes=b"], 2, "--kyes")],
)
def test_a_nodes_command_line_says_what_is_wrong(capsys, arguments, status, words):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == status
    assert words in "".join(capsys.readouterr())
