"""`safemesh demo`, installed outside the checkout."""

import json
import shutil
import subprocess
import sys
from contextlib import closing

import pytest

from support import examples
from support.fleets import Shell

pytestmark = pytest.mark.system

_INSTALL_S = 1200


def call(*command, cwd=None):
    command = list(map(str, command))
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=_INSTALL_S)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def clone(tmp_path):
    """A repository of the work tree as it is now, so that building leaves the real one clean."""
    if not (shutil.which("git") and (examples.ROOT / ".git").exists()):
        pytest.skip("needs git, and a checkout")
    clone = tmp_path / "clone"
    listing = call("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=examples.ROOT)
    for name in listing.split("\0"):
        if (examples.ROOT / name).is_file():
            (clone / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(examples.ROOT / name, clone / name)
    identity = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    for arguments in (("init",), ("add", "."), (*identity, "commit", "-m", "Snapshot")):
        call("git", *arguments, cwd=clone)
    return clone


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_works_beside_a_users_own_files(tmp_path, clone, source):
    requirement = f"git+{clone.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", clone)
        (requirement,) = (tmp_path / "dist").glob("*.whl")
    call(sys.executable, "-m", "venv", tmp_path / "venv")
    call(tmp_path / "venv" / "bin" / "pip", "install", "--no-compile", requirement)
    shutil.rmtree(clone)
    home = tmp_path / "home"
    home.mkdir()
    for name in ("agent", "random", "protocol", "launch"):
        (home / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    with closing(Shell(home, [tmp_path / "venv" / "bin" / "safemesh"])) as shell:
        result = shell.run("demo", timeout_s=_INSTALL_S)
    assert result.returncode == 0, result.stderr
    assert "look-ahead filter" in result.stdout
    for name, is_broken in (("unfiltered", True), ("filtered", False), ("lookahead", False)):
        folder = home / "safemesh-demo" / name
        assert bool(json.loads((folder / "summary.json").read_text())["violations"]) == is_broken
        assert (folder / "report.html").exists()
