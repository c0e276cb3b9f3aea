import sys
from contextlib import closing

import pytest

from safemesh.launch import cli
from support import examples
from support.fleets import Shell


@pytest.fixture
def shell(tmp_path):
    with closing(Shell(tmp_path)) as shell:
        yield shell


@pytest.fixture
def certificate_file(tmp_path):
    path = tmp_path / "chain3.json"
    examples.certificate("chain3").save(path)
    return path


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command line in this process. Returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(cli, "STOPPING", ())
    # Reports take seconds, and have tests of their own.
    monkeypatch.setattr("safemesh.report.write_report", lambda folder: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["safemesh", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return ending.value.code, *capsys.readouterr()

    return run
