import pytest
import typer
from typer.testing import CliRunner

from safemesh import load_network
from safemesh.launch.commands.import_ import import_


@pytest.fixture
def run_import(tmp_path):
    app = typer.Typer()
    app.command()(import_)

    def run(file, *flags):
        arguments = [str(tmp_path / file), "-o", str(tmp_path / "out.json"), *flags]
        output = CliRunner().invoke(app, arguments, catch_exceptions=False).output
        return load_network(tmp_path / "out.json"), output

    return run
