"""Builds and runs images where none can be pulled, from Debian's packages and from wheels.

The base and the installed dependencies stay in the engine as `safemesh-test-base`, and the wheels
in the user's cache folder.
"""

import hashlib
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

from support.examples import ROOT

SUITE, PYTHON_VERSION, GLIBC_MINOR = "bookworm", "3.11", 36
BASE_IMAGE = f"safemesh-test-base:{SUITE}"
DEPENDENCIES = "safemesh-test-base:dependencies"


def succeeds(*command):
    if shutil.which(command[0]) is None:
        return False
    return subprocess.run(command, capture_output=True, timeout=60).returncode == 0


def require_engine():
    if not succeeds("docker", "info"):
        pytest.skip("no Docker engine answers")


@cache
def base_image():
    require_engine()
    if succeeds("docker", "image", "inspect", BASE_IMAGE):
        return BASE_IMAGE
    if shutil.which("mmdebstrap") is None:
        pytest.skip("building the base image needs mmdebstrap")
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "base.tar")
        left_out = [f"--dpkgopt=path-exclude=/usr/share/{n}/*" for n in ("doc", "man", "locale")]
        options = ["--quiet", "--variant=essential", "--include=python3-venv,libstdc++6", *left_out]
        subprocess.run(["mmdebstrap", *options, SUITE, archive], check=True, timeout=1200)
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        subprocess.run(["docker", "import", "--change", path, archive, BASE_IMAGE], check=True)
    return BASE_IMAGE


@cache
def wheels():
    """A folder with a wheel of everything that the Dockerfile installs, for the base's Python."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needs = project["project"]["dependencies"] + project["build-system"]["requires"]
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = caches / "safemesh-tests" / hashlib.sha256(repr(needs).encode()).hexdigest()[:12]
    if not folder.is_dir():
        draft = folder.with_suffix(".draft")
        tags = ["manylinux2014", *(f"manylinux_2_{n}" for n in range(17, GLIBC_MINOR + 1))]
        options = ["--quiet", "--only-binary=:all:", f"--python-version={PYTHON_VERSION}"]
        options += [f"--platform={tag}_{platform.machine()}" for tag in tags]
        download = [sys.executable, "-m", "pip", "download", "--dest", draft, *options, *needs]
        subprocess.run(download, check=True, timeout=1200)
        draft.rename(folder)
    return folder


def docker(*arguments, timeout_s=300):
    done = subprocess.run(
        ["docker", *map(str, arguments)], capture_output=True, text=True, timeout=timeout_s
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def unique_name():
    return f"safemesh-test-{os.urandom(4).hex()}"


def fresh_clone(folder):
    """Copies what git would hold of the checkout, and adds the wheels."""
    listing = ["git", "-C", ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, text=True).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    shutil.copytree(wheels(), folder / "wheels")
    return folder


@contextmanager
def built_image(context):
    """Builds the Dockerfile in `context`. Only the stage with the dependencies outlasts it."""
    name = unique_name()
    build = ["build", "--force-rm", "--network=none", f"--build-arg=BASE_IMAGE={base_image()}"]
    docker(*build, "--target=dependencies", f"--tag={DEPENDENCIES}", context, timeout_s=1800)
    log = docker(*build, f"--tag={name}", context, timeout_s=1800)
    try:
        yield name
    finally:
        remove_built(name, log)


def remove_built(name, log):
    """Removes an image, and the unnamed stages that the classic builder's `log` shows."""
    stages = re.findall(r"---> (\w{12})\nStep \S+ : FROM", log)
    unnamed = docker("images", "--quiet", "--filter=dangling=true").split()
    succeeds("docker", "rmi", name, *(stage for stage in stages if stage in unnamed))


@cache
def compose_command():
    for command in (["docker", "compose"], ["docker-compose"]):
        if succeeds(*command, "version"):
            return command
    pytest.skip("neither `docker compose` nor `docker-compose` is installed")


class Compose:
    """A Compose project with a name of its own. All of it is removed at the end of `with`."""

    def __init__(self, folder, image):
        self.folder = folder
        self._command = [*compose_command(), "--project-name", unique_name()]
        self._variables = {"SAFEMESH_IMAGE": image, "SAFEMESH_BASE_IMAGE": base_image()}

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        try:
            if error is not None:
                print(self("logs", "--no-color", "--tail=40"))
        finally:
            self("down", "--volumes", "--timeout=1")

    def __call__(self, *arguments):
        done = subprocess.run(
            [*self._command, *arguments],
            cwd=self.folder,
            env={**os.environ, **self._variables, "COMPOSE_HTTP_TIMEOUT": "600"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1200,
        )
        assert done.returncode == 0, done.stdout
        return done.stdout

    def containers(self):
        """What `docker inspect` says of each service's container."""
        project = f"--filter=label=com.docker.compose.project={self._command[-1]}"
        found = json.loads(docker("inspect", *docker("ps", "-aq", project).split()))
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    def exit_statuses(self):
        states = {name: each["State"] for name, each in self.containers().items()}
        return {name: None if s["Running"] else s["ExitCode"] for name, s in states.items()}
