"""What the entries of a fault file mean."""

import pytest

from safemesh.protocol.faults import Fault, LinkFaults, ProcessFaults


def is_cut(faults, step, now_s=0.0, phase="run", receiver="b"):
    faults.advance(phase, step, now_s)
    return not faults.copies(receiver)


def test_a_fault_lasts_from_its_first_step_until_to_step_begins():
    faults = LinkFaults([Fault("cut", from_step=2, to_step=4)], "a", 0)
    assert [is_cut(faults, step) for step in range(6)] == [False, False, True, True, False, False]


def test_the_clock_ends_a_fault_for_good():
    faults = LinkFaults([Fault("cut", from_step=2, for_seconds=1)], "a", 0)
    assert [is_cut(faults, 2, now_s) for now_s in (5, 5.9, 6, 9)] == [True, True, False, False]


def test_a_restarted_process_does_not_start_a_timed_fault_again():
    faults = LinkFaults([Fault("cut", from_step=2, for_seconds=1)], "a", 0, restarted=True)
    assert not is_cut(faults, 30)


def test_a_fault_keeps_to_its_phase():
    faults = LinkFaults([Fault("cut", "synthesis")], "a", 0)
    assert is_cut(faults, 0, phase="synthesis")
    assert not is_cut(faults, 0, phase="run")


@pytest.mark.parametrize(
    ("fault", "struck"),
    [
        (Fault("cut"), {"b", "c"}),
        (Fault("cut", link=("b", "a")), {"b"}),
        (Fault("cut", link=("b", "a"), one_way=True), set()),
        (Fault("cut", link=("a", "plant"), one_way=True), {"plant"}),
    ],
)
def test_a_fault_strikes_its_links_only(fault, struck):
    faults = LinkFaults([fault], "a", 0)
    peers = ("b", "c", "plant", "coordinator")
    assert {peer for peer in peers if is_cut(faults, 0, receiver=peer)} == struck


def test_a_probability_is_the_share_of_messages_struck():
    faults = LinkFaults([Fault("drop", probability=0.3)], "a", 0)
    assert sum(is_cut(faults, 0) for _ in range(2000)) == pytest.approx(600, abs=60)


def test_delay_duplicate_and_corrupt_combine():
    kinds = [Fault("duplicate"), Fault("delay", seconds=0.5), Fault("corrupt")]
    faults = LinkFaults(kinds, "a", 0)
    faults.advance("run", 0, 0.0)
    (first_s, first_bad), (second_s, second_bad) = faults.copies("b")
    assert first_bad and second_bad and first_s != second_s and max(first_s, second_s) <= 0.5
    assert faults.corrupted(b"payload") != b"payload"


def test_overlapping_signals_end_with_the_last():
    faults = ProcessFaults(
        [
            Fault("pause", from_step=0, to_step=2, process="a"),
            Fault("kill", from_step=1, to_step=3, process="a"),
            Fault("kill", from_step=2, for_seconds=5, process="a"),
        ],
        seed=0,
    )
    actions = [faults.advance("run", step, 0.0) for step in range(4)]
    assert actions == [[("pause", "a")], [("kill", "a")], [], []]
    assert faults.wake_at_s == 5
    assert faults.advance("run", 3, 5.0) == [("restart", "a")]
