import json

import pytest

from safemesh.errors import InputError
from safemesh.launch.deploy.inventory import load_inventory
from support import examples
from support.deployments import SAMPLE

EVERYONE = ["m1", "m2", "m3"]


def load(path):
    return load_inventory(path, examples.network("chain3"))


def test_an_inventory_of_format_1_gives_each_process_an_address():
    rig, desk = load(SAMPLE.with_name("inventory.toml"))
    assert rig.addresses() == {"m1": "[2001:db8::1]:7400", "plant": "[2001:db8::1]:7401"}
    assert rig.listening_addresses() == rig.addresses()
    assert desk.addresses() == {"m2": "desk:9000", "m3": "desk:9001", "coordinator": "desk:9002"}
    assert desk.listening_addresses()["m3"] == "0.0.0.0:9001"


def test_an_inventory_as_people_save_it_is_the_same(tmp_path):
    (tmp_path / "clean").write_text('[[hosts]]\nname = "a"\nagents = ["m1", "m2", "m3"]\nport = 80')
    untidy = '[[Hosts]]\r\nName = " a "\r\nAGENTS = ["M1", "m2 ", "m3"]\r\nPort = "80"\r\n'
    (tmp_path / "untidy").write_text(untidy, encoding="utf-16")
    [clean], [other] = load(tmp_path / "clean"), load(tmp_path / "untidy")
    assert clean.addresses() == other.addresses()
    assert clean.processes == [*EVERYONE, "plant", "coordinator"]


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({"agents": ["m1", "m2"]}, {}, "no host has 'm3'"),
        ({}, {"agents": "m2"}, "'m2' is placed twice: on a and on b"),
        ({"plant": True}, {"plant": True}, "'plant' is placed twice"),
        ({}, {"agents": ["m22"]}, "host 2: agents: unknown agent 'm22'; did you mean 'm2'"),
        ({}, {"agents": ["plant"]}, "write plant = true"),
        ({"adress": "x"}, {}, "did you mean 'address'"),
        ({}, {"name": "A"}, "duplicate host"),
        ({"name": "../up"}, {}, "no host name"),
        ({"address": "192.0.2.1:7400"}, {}, "the address alone"),
        ({"address": "192.0.2.256"}, {}, "not an IP address"),
        ({"port": 65533}, {}, "from 1 to 65535"),
        ({}, {"address": "a", "port": 7402, "plant": True}, "both use a:7402"),
        ({"folder": "here"}, {}, "starts with '/'"),
        ({"folder": "/a\nExecStart=b"}, {}, "expected a path"),
        ({"user": "a b"}, {}, "not a user's name"),
    ],
)
def test_a_bad_inventory_is_refused_with_its_cause(first, second, cause, tmp_path):
    hosts = [{"name": "a", "agents": EVERYONE, **first}, {"name": "b", **second}]
    (tmp_path / "hosts.json").write_text(json.dumps({"hosts": hosts}))
    with pytest.raises(InputError, match=rf"hosts\.json: .*{cause}"):
        load(tmp_path / "hosts.json")


@pytest.mark.parametrize(("text", "cause"), [("format = 2", "upgrade"), ("hosts = []", "'hosts'")])
def test_a_later_or_empty_inventory_is_refused(text, cause, tmp_path):
    (tmp_path / "hosts.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load(tmp_path / "hosts.toml")
