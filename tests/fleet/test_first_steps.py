"""Where a new user stands: in the checkout's root, with a doubtful file, or with a ~ in a path."""

import os
import subprocess
import sys

from safemesh.launch.deploy.inventory import Host
from safemesh.launch.deploy.rendering import render
from support import examples


def test_the_module_runs_in_the_checkouts_root_and_warns_in_plain_words(tmp_path):
    # With -S no editable install maps the runtime's folders into the package, as after pip install.
    libraries = os.pathsep.join(path for path in sys.path if path.endswith("-packages"))
    (tmp_path / "faults.toml").write_text('[[faults]]\nkind = "duplicate"\nfrom_step = 2')
    flags = [
        "--filter",
        "none",
        "--steps",
        "2",
        "--in-process",
        "--faults",
        tmp_path / "faults.toml",
    ]
    result = subprocess.run(
        [
            sys.executable,
            "-S",
            "-m",
            "safemesh",
            "run",
            "examples/chain3.toml",
            *flags,
            "--out",
            tmp_path / "run",
        ],
        cwd=examples.ROOT,
        env={**os.environ, "PYTHONPATH": libraries},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert (
        f"safemesh: warning: {tmp_path}/faults.toml: fault 1: this duplicate can never"
        in result.stderr
    )


def test_a_hosts_python_may_lie_in_its_home(tmp_path):
    python = tmp_path / "my $venv"
    python.write_text("#!/bin/sh\necho started")
    python.chmod(0o700)
    script = render("start.sh", host=Host.read({"name": "rig", "python": "~/my $venv"})).decode()
    home = {"HOME": str(tmp_path), "PATH": os.defpath}
    assert subprocess.check_output(["sh", "-c", script], env=home) == b"started\n"
