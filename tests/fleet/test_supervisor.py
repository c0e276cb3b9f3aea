"""However a local fleet ends, it ends whole: no process, no key and no lost trace."""

import json
import os
import signal
import socket
import stat
import urllib.request
from pathlib import Path

import pytest

from safemesh.coordinator.status import read_status
from safemesh.errors import InputError
from safemesh.launch.local import supervisor as local
from safemesh.launch.terminal import STILL_WORKING
from support import examples
from support.fleets import contents, needs_proc, read_lines, wait_for

pytestmark = needs_proc

CHAIN3 = examples.EXAMPLES / "chain3.toml"


def start_endless_run(shell, certificate_file, out, *more):
    arguments = ("--certificate", certificate_file, "--steps", 10**9, "--out", out, *more)
    return shell.start("run", CHAIN3, *arguments)


def wait_for_step(process, folder, least):
    def step():
        assert process.poll() is None, process.communicate()
        try:
            processes = read_status(folder)["processes"]
        except InputError:
            return 0
        reached = min(entry["step"] for entry in processes.values())
        return reached if reached >= least else 0

    return wait_for(step, f"step {least}")


def assert_trace_kept(folder, least, cause):
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["steps"] >= least and not summary["complete"] and cause in summary["cause"]
    steps = [line["step"] for line in read_lines(folder / "trace.jsonl")]
    assert steps == [step for step in range(summary["steps"]) for _ in range(3)]
    assert not list(folder.glob(".*")) and not (folder / "status.json").exists()


def test_overlapping_runs_end_by_ctrl_c_and_by_sigterm(shell, certificate_file):
    runs = {out: start_endless_run(shell, certificate_file, out) for out in ("one", "two")}
    reached = {out: wait_for_step(run, shell.folder / out, 5) for out, run in runs.items()}
    assert [stat.S_IMODE(path.stat().st_mode) for path in shell.temporary.iterdir()] == [0o700] * 2
    os.killpg(runs["one"].pid, signal.SIGINT)  # as a terminal does
    runs["two"].terminate()
    for out, status, word in (("one", 130, "Ctrl-C"), ("two", 143, "SIGTERM")):
        result = shell.finish(runs[out])
        said = [line for line in result.stderr.splitlines() if not line.startswith(STILL_WORKING)]
        assert (result.returncode, said) == (status, [f"safemesh: stopped by {word}"])
        assert_trace_kept(shell.folder / out, reached[out] - 1, "interrupted")
    assert not shell.fleet() and not list(shell.temporary.iterdir())


def test_killed_processes_return_and_the_supervisors_death_ends_them_all(
    shell, certificate_file, command
):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    out = shell.folder / "out"
    run = start_endless_run(shell, certificate_file, out, "--metrics", port)
    reached = wait_for_step(run, out, 5)

    status, table, _ = command("status", out)
    assert status == 0 and "the job is running" in table
    assert [row.split()[:2] for row in table.splitlines()[2:]] == [
        [name, "run"] for name in ("m1", "m2", "m3", "plant")
    ]
    m2 = json.loads(command("status", out, "--json")[1])["processes"]["m2"]
    assert m2["links"].keys() == {"m1", "m3", "plant", "coordinator"}
    assert m2["deadline_misses"] == 0 and 0 <= m2["interventions"] <= 1
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics") as response:
        assert b'safemesh_up{process="m2"} 1\n' in response.read()

    before = shell.fleet()
    for agent in ("m1", "m2", "m3"):
        loaded = Path(f"/proc/{before[agent]}/maps").read_text()
        assert not [name for name in ("/scipy/", "/clarabel/", "/pydantic_core/") if name in loaded]
    for name in ("m2", "coordinator"):
        os.kill(before[name], signal.SIGKILL)
    wait_for(lambda: shell.fleet().get("m2") not in (None, before["m2"]), "the restart")
    reached = wait_for_step(run, out, reached + 1)
    reached = wait_for_step(run, out, reached + 1)

    os.kill(before["m1"], signal.SIGSTOP)
    run.kill()
    assert "m2 was ended by signal 9" in shell.finish(run).stderr
    wait_for(lambda: not shell.fleet(), "the fleet's end")
    assert_trace_kept(out, reached - 1, "the supervisor died")
    assert not list(shell.temporary.iterdir())


@pytest.mark.parametrize(
    ("source", "status", "words"),
    [
        ("import missing_package", 2, "No module named 'missing_package'"),
        ("import os; print('no licence'); os._exit(7)", 1, "status 7 at its start: no licence"),
    ],
)
def test_a_run_that_fails_to_start_gives_the_cause_and_leaves_the_earlier_one(
    command, tmp_path, certificate_file, source, status, words
):
    arguments = ("run", CHAIN3, "--certificate", certificate_file, "--out", "out", "--steps", 2)
    assert command(*arguments, "--in-process")[0] == 0
    earlier = contents(tmp_path / "out")
    (tmp_path / "policy.py").write_text(source)
    result = command(*arguments, "--learner", "policy:act")
    assert result[0] == status and words in result[2] and result[2].count("\n") == 1
    assert contents(tmp_path / "out") == earlier


def test_an_agent_that_keeps_dying_ends_the_run(command, tmp_path, certificate_file, monkeypatch):
    monkeypatch.setattr(local, "MAX_RESTARTS", 1)
    (tmp_path / "policy.py").write_text(
        "import os\n"
        "def act(seen): return os._exit(9) if (seen.agent, seen.step) == ('m1', 4) else [0]"
    )
    arguments = ("--certificate", certificate_file, "--out", "out", "--learner", "policy:act")
    status, _, err = command("run", CHAIN3, *arguments)
    assert status == 1 and err.count("restarting") == 1
    assert_trace_kept(tmp_path / "out", 4, "m1 exited with status 9")
