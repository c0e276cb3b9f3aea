"""The README's commands work as typed."""

import shlex

from support.examples import ROOT
from support.manual import blocks


def test_from_a_network_file_to_a_guaranteed_run(command, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    _, commands = blocks("README.md", "sh")
    for line in commands.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        status, output, errors = command(*arguments)
        assert (program, status) == ("safemesh", 0), errors
    assert "No limit was broken" in output and "NOT GUARANTEED" not in output
