import pytest

from safemesh import InputError, load_network
from safemesh.launch.jobs.fault_file import load_faults
from safemesh.protocol.faults import Fault
from support import examples

SAMPLES = examples.ROOT / "tests/samples/format1"


@pytest.fixture
def load(tmp_path):
    def load(keys, lock_step=True):
        (tmp_path / "faults.toml").write_text(f"faults = [{{ {keys} }}]", "utf-16")
        return load_faults(tmp_path / "faults.toml", examples.network("chain3"), lock_step)

    return load


def test_the_frozen_sample():
    network = load_network(SAMPLES / "network.toml")
    assert load_faults(SAMPLES / "faults.toml", network, lock_step=True) == (
        Fault("delay", seconds=0.05, probability=0.3, from_step=20, to_step=120),
        Fault("cut", link=("amont", "aval"), one_way=True, for_seconds=2),
        Fault("kill", phase="synthesis", process="jauge", from_step=5, for_seconds=1.5),
    )


@pytest.mark.parametrize("file", sorted(examples.EXAMPLES.glob("faults/*")), ids=lambda f: f.stem)
def test_the_shipped_scenarios_suit_a_lock_step_run(file):
    faults = load_faults(file, examples.network("chain3"), lock_step=True)
    assert len(faults) == file.read_text().count("[[faults]]")


def test_it_reads_like_a_network_file(load):
    typed = 'KIND = " Cut", Link = ["M2", "Plant"], one_way = True, from_step = "3"'
    assert load(typed) == (Fault("cut", link=("m2", "plant"), one_way=True, from_step=3),)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('kind = "dorp"', "did you mean 'drop'"),
        ('kind = "drop", probabilty = 0.3', "did you mean 'probability'"),
        ('kind = "drop", probability = 30', "expected 0 to 1"),
        ('kind = "drop", from_step = 1.5', "from_step: expected a whole number"),
        ('kind = "drop", from_step = 5, to_step = 5', "must come after"),
        ('kind = "drop", process = "m1"', "strikes messages"),
        ('kind = "cut", seconds = 2', "for_seconds says how long"),
        ('kind = "cut", for_seconds = 0', "above 0"),
        ('kind = "cut", one_way = true', "needs a link"),
        ('kind = "cut", link = ["m1", "m3"]', "not neighbours; 'm1' talks to 'm2', 'plant'"),
        ('kind = "cut", link = ["m1", "m1"]', "both ends"),
        ('kind = "cut", link = ["m1", "coordinator"]', "unknown agent"),
        ('kind = "cut", link = "m1"', "a pair of names"),
        ('kind = "delay"', "needs the longest wait"),
        ('kind = "kill"', "'process' is missing"),
        ('kind = "kill", process = "plant"', "unknown process"),
        ('kind = "pause", process = "m1", link = ["m1", "m2"]', "not a link"),
    ],
)
def test_a_mistake_is_named(load, keys, cause):
    with pytest.raises(InputError, match=f"faults.toml: fault 1: .*{cause}"):
        load(keys)


@pytest.mark.parametrize(
    "fault",
    [
        'kind = "cut"',
        'kind = "drop", link = ["plant", "m1"]',
        'kind = "corrupt"',
        'kind = "kill", process = "m2"',
        'kind = "pause", process = "m2", probability = 0.5',
    ],
)
def test_a_fault_cannot_wait_for_a_step_that_it_prevents(load, fault):
    with pytest.raises(InputError, match=r"never comes; end it with for_seconds, or .* --period"):
        load(f"{fault}, to_step = 9")
    with pytest.raises(InputError, match="stops synthesis"):
        load(f'{fault}, to_step = 9, phase = "synthesis"', lock_step=False)
    assert load(f"{fault}, to_step = 9", lock_step=False)[0].to_step == 9
    assert load(f"{fault}, to_step = 9, for_seconds = 1")[0].for_seconds == 1
    assert load(fault)[0].to_step is None


@pytest.mark.parametrize(
    "fault", ['kind = "drop", probability = 0.9', 'kind = "kill", process = "coordinator"']
)
def test_a_fault_that_lets_steps_go_on_may_end_by_one(load, fault):
    assert load(f"{fault}, to_step = 9")[0].to_step == 9
