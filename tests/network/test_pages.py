"""The examples in the manual's pages on networks do what the pages say."""

import tomllib

import pytest

import safemesh
from safemesh.launch.commands.check import check
from safemesh.launch.jobs.fault_file import load_faults
from support import examples
from support.manual import blocks


def test_from_your_own_system_to_a_network_file(tmp_path, monkeypatch):
    pytest.importorskip("control")
    monkeypatch.chdir(tmp_path)
    exec(*blocks("your-own-network.md", "python"), {})
    assert safemesh.load_network("rooms.toml").edges == (("hall", "office"),)


def test_the_network_file_and_the_message_about_it():
    document = tomllib.loads(*blocks("network-files.md", "toml"))
    assert safemesh.Network.from_document(document).edges == (("upper", "lower"),)
    document["agents"][1]["coupling"]["upper"] = [[0.1, 0.2]]
    with pytest.raises(safemesh.InputError) as caught:
        safemesh.Network.from_document(document, "tanks.toml")
    assert [f"{caught.value}\n"] == blocks("network-files.md", "text")


def test_the_output_of_check(capsys):
    check(examples.EXAMPLES / "chain3.toml")
    (transcript,) = blocks("network-files.md", "console")
    assert transcript.partition("\n")[2] == capsys.readouterr().out


def test_the_fault_file(tmp_path):
    (tmp_path / "faults.toml").write_text(*blocks("fault-files.md", "toml"))
    faults = load_faults(tmp_path / "faults.toml", examples.network("chain3"), lock_step=True)
    assert [fault.kind for fault in faults] == ["drop", "kill"]
