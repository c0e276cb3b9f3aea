"""Sites in the seeded simulator. Limits are judged by the continuous plant's own state."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from safemesh.launch.equipment.device import DeviceError
from safemesh.launch.site.clocks import Clocks
from safemesh.launch.site.count import Count
from safemesh.launch.site.machine import SiteMachine
from safemesh.protocol.faults import Fault
from safemesh.protocol.findings import Findings
from support.sites import EPOCH_S, Sites, certificate

TROUBLE = range(8, 20)
AFTER = range(24, 30)


@cache
def calm():
    return Sites(clocks={"area1": lambda _: 0.005, "area2": lambda _: -0.005})


def between(first_s, last_s, value):
    return lambda now_s: value if first_s <= now_s < last_s else 0


def test_without_the_filter_this_learner_breaks_a_limit():
    assert Sites(filter="none").grid.peak > 1


def test_clocks_within_the_skew_keep_every_write_within_the_delay():
    sites = calm()
    assert 0.3 < sites.grid.peak <= 1 and sites.void() == []
    for agent, writes in sites.writes.items():
        assert sites.passed(agent, range(30)) >= 15
        assert all(0.5 - 1e-5 <= (EPOCH_S + at_s) % 1 <= 0.7 for at_s, _ in writes)
        limit = sites.network.agents[agent].input_limits
        assert max(abs(u) for _, u in writes) <= limit.h[0] / abs(limit.H[0, 0])
    numbers = [{(t.step, t.conversation) for t in ticks} for ticks in sites.ticks.values()]
    assert all(own == numbers[0] for own in numbers) and len(numbers[0]) == 31


@pytest.mark.parametrize(
    "fault",
    [Fault("kill", process="area4"), Fault("cut", link=("area3", "area4"))],
    ids=["agent killed", "site cut off"],
)
def test_the_guarantee_and_the_far_learner_outlast(fault):
    sites = Sites(faults=[replace(fault, from_step=6, for_seconds=15)])
    assert sites.grid.peak <= 1 and sites.void() == []
    assert sites.reasons("area4", TROUBLE).keys() <= {"backup", "watchdog"}
    assert sites.passed("area1", TROUBLE) >= 6 and not sites.passed("area3", TROUBLE)
    assert sites.passed("area4", AFTER)


@pytest.mark.parametrize("error_s", [0.5, -0.5, 0.03, 86400.0])
def test_a_site_with_a_wrong_clock_applies_its_backup_and_says_so(error_s):
    sites = Sites(clocks={"area4": between(10.2, 25.2, error_s)})
    assert sites.grid.peak <= 1
    assert sites.reasons("area4", TROUBLE) == {"watchdog": len(TROUBLE)}
    assert all("past the skew of 10 ms" in sites.failures("area4")[step] for step in TROUBLE)
    assert set(TROUBLE) <= set(sites.void())
    assert sites.passed("area1", TROUBLE) >= 6 and sites.passed("area4", AFTER)
    for ticks in sites.ticks.values():
        numbers = [tick.conversation for tick in ticks]
        assert numbers == sorted(numbers) and numbers[-1] - numbers[0] <= 31


def test_two_groups_of_clocks_use_none_of_each_others_samples():
    late = between(10.2, 25.2, -0.03)  # near enough for every message to come in time
    sites = Sites(clocks={"area3": late, "area4": late})
    assert {tick.distrusted for tick in sites.ticks["area2"] if tick.step in TROUBLE} == {
        ("area3",)
    }
    assert not any(sites.passed(agent, TROUBLE) for agent in sites.rows)
    assert sites.grid.peak <= 1


def test_when_all_clocks_are_set_back_no_step_is_taken_twice():
    sites = Sites(clocks=dict.fromkeys(calm().rows, between(10.2, math.inf, -4.0)))
    for agent, rows in sites.rows.items():
        assert len({row["step"] for row in rows}) == len(rows)
        numbers = [tick.conversation for tick in sites.ticks[agent]]
        assert numbers == sorted(numbers) and sites.passed(agent, AFTER)
        assert np.diff([at_s for at_s, _ in sites.writes[agent]]).max() < 1.01


def test_a_command_that_missed_its_time_is_never_written():
    sites = Sites(faults=[Fault("pause", process="site:area1", from_step=1, for_seconds=0.9)])
    [row] = [row for row in sites.rows["area1"] if row["failures"]]
    assert row["reason"] == "watchdog" and "the input acted after" in row["failures"][0]
    assert row["step"] in sites.void() and sites.grid.peak <= 1


def test_a_command_that_a_stall_held_up_gives_way_to_the_backup():
    class Stalled(Sites):
        def _site(self, name, *more):
            machine = super()._site(name, *more)
            if name == "area1":  # its device's thread wakes 0.3 s late for one write
                machine._clock = lambda: (
                    self.now_s() + 0.3 * (self.now_s() % 1 < 0.5 and machine.step == 1)
                )
            return machine

    [row] = [row for row in Stalled(steps=4).rows["area1"] if row["step"] == 1]
    assert calm().rows["area1"][1]["reason"] != "watchdog"
    assert row["proposed"] is not None and row["reason"] == "watchdog" and row["failures"]


def lost(numbers):
    raise OSError("the cable is out")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lost, "the cable is out"),
        (lambda numbers: [math.nan, *numbers[1:]], "not a finite number"),
        (lambda numbers: [*numbers[:-1], 7], "counter has not moved"),
    ],
)
def test_a_bad_reading_is_never_used(spoil, cause):
    def spoiled(agent, now_s, numbers):
        return spoil(numbers) if agent == "area4" and 8 < now_s < 13 else numbers

    sites = Sites(steps=16, spoil=spoiled)
    blind = [row for row in sites.rows["area4"] if row["state"] is None]
    assert len(blind) >= 4 and all(cause in row["failures"][0] for row in blind)
    steps = {row["step"] for row in blind}
    assert all(row["applied"] == [0] for row in blind) and steps <= set(sites.void())
    assert not steps & {tick.step for tick in sites.ticks["area4"]}
    assert not [at_s for at_s in sites.beats["area4"] if 10 < at_s < 13]
    assert not sites.passed("area3", steps) and sites.passed("area4", range(13, 16))


def test_a_device_that_never_read_right_is_never_written():
    sites = Sites(steps=3, spoil=lambda agent, _, numbers: lost(0) if agent == "area4" else numbers)
    assert sites.writes["area1"] and not sites.writes["area4"] + sites.beats["area4"]


def test_a_restarted_site_takes_no_part_in_an_earlier_step():
    sites = Sites(
        steps=14, faults=[Fault("kill", process="site:area2", from_step=4, for_seconds=0.1)]
    )
    assert 4 in sites.void() and sites.passed("area2", range(8, 14)) and sites.grid.peak <= 1
    states = {}
    for tick in sites.ticks["area2"]:
        assert states.setdefault(tick.conversation, tick) is tick


def test_steps_wait_for_a_silent_site_and_outlast_their_joiner():
    sites, now_s = calm(), [0.0]

    def hand_in(joiner, agents, steps):
        for agent in agents:
            for step in steps:
                joiner.add(f"site:{agent}", sites.rows[agent][step])
        return [state for batch in joiner.take() for state in batch["states"]]

    first, three = sites.joiner(clock=lambda: now_s[0]), ["area1", "area2", "area3"]
    states = hand_in(first, sites.rows, range(10)) + hand_in(first, three, range(10, 20))
    assert len(states) == 9
    kept = json.loads(json.dumps(first.to_plain()))
    second = sites.joiner(kept=kept, clock=lambda: now_s[0])
    states += hand_in(second, ["area4"], range(10, 20)) + hand_in(second, sites.rows, range(20, 31))
    assert states == [state for batch in sites.batches() for state in batch["states"]]
    now_s[0] = 61.0
    [batch] = first.take()
    assert batch["void"] == list(range(10, 19)) and batch["states"][-1][-1] is None


def test_the_audit_knows_the_inputs_from_before_the_first_step():
    class Swinging(Sites):
        def _site(self, *arguments):
            self.grid.all[:16:4] = [0.02, 0.01, 0, -0.01]
            return super()._site(*arguments)

    sites = Swinging(steps=3)
    [batch] = sites.batches()
    [at_first] = [
        at_s for at_s, u in sites.writes["area1"] if np.isclose(u, batch["previous"][0][0])
    ]
    assert 0 < sites.rows["area1"][0]["time"] - EPOCH_S - at_first < 1 and batch["void"] == []


def test_a_slow_answer_neither_condemns_a_clock_nor_clears_it():
    clocks = Clocks(["good", "bad"], skew_s=0.01, period_s=1.0)
    clocks.note("good", 0.0, 0.19, 0.2)
    clocks.note("bad", 0.0, 0.051, 0.002)
    clocks.note("bad", 0.5, 0.551, 0.7)
    agreeing, off = clocks.judge(0.7, 0.0)
    assert agreeing == ["good"] and off == {"bad": pytest.approx(0.05, abs=0.002)}
    assert clocks.judge(5.0, 0.0) == ([], {})


def test_a_site_verifies_its_own_share():
    method, share = certificate().kind.method, certificate().share("area1")
    assert method.verify_share(certificate().network, share) == []
    noisier = replace(share, part=replace(share.part, noise=20 * share.part.noise))
    assert method.verify_share(certificate().network, noisier)


def test_a_sample_from_a_clock_that_was_ahead_is_not_used_when_its_step_comes():
    ahead = between(8.2, 11.2, 5.0)
    sites = Sites(steps=16, clocks={"area3": ahead, "area4": ahead})
    taken_early = {
        row["step"] for row in sites.rows["area3"] if "ahead of" in " ".join(row["failures"])
    }
    assert len(taken_early) == 3 and not sites.passed("area1", taken_early)
    assert sites.passed("area1", range(13, 16))


def test_a_failure_between_two_numbered_steps_is_recorded():
    sites = Sites(steps=10, clocks=dict.fromkeys(calm().rows, between(10.2, math.inf, -0.6)))
    [(step, text)] = sites.failures("area1").items()
    assert "its clock jumped" in text and step in sites.void()


def test_a_site_that_restarts_between_two_ticks_says_so():
    class Restarted(Sites):
        def _site(self, name, *more):
            fresh, before = super()._site(name, *more), last.get(name)
            if before is not None:
                parts = (fresh._config, fresh._device, fresh._clock, fresh._offset)
                fresh = SiteMachine(*parts, Count(**vars(before.count)))
            last[name] = fresh
            return fresh

        def _record(self, process, kind, data):
            super()._record(process, kind, data)
            if (process, kind, data.get("step")) == ("site:area2", "site", 4):
                self.simulator._at(self.now_s() + 0.01, restart(self.simulator, process))

    def restart(simulator, process):
        return lambda: simulator._start(simulator._processes[process])

    last = {}
    sites = Restarted(steps=10)
    assert [row["step"] for row in sites.rows["area2"]] == list(range(11))
    assert "restarted" in sites.failures("area2")[5] and 5 in sites.void()


def test_after_a_failed_write_the_next_step_is_not_guaranteed():
    """Until that step's own write, the input before the failed one still acts."""

    class Deaf(Sites):
        def _site(self, name, *more):
            machine = super()._site(name, *more)
            write = machine._device.write

            def unless_deaf(*arguments):
                if (name, machine.step) == ("area1", 3):
                    raise DeviceError("no answer")
                write(*arguments)

            machine._device.write = unless_deaf
            return machine

    assert list(Deaf(steps=8).failures("area1")) == [3, 4]


def joined(joiner, steps):
    for agent, rows in calm().rows.items():
        for step in steps:
            joiner.add(f"site:{agent}", rows[step])
    return joiner.take()


def test_steps_that_every_site_missed_show_in_the_live_findings():
    findings = Findings()
    for batch in joined(calm().joiner(), [*range(10), *range(12, 20)]):
        findings.add(batch)
    assert findings.void_steps and "no site recorded" in findings.latest["assumption"]


def test_a_joiner_that_takes_over_keeps_the_guarantee():
    """A state on the edge may fail the set's test harmlessly, as the earlier plan still stands."""
    for cut in range(2, 8):
        first = calm().joiner()
        joined(first, range(cut))
        second = calm().joiner(kept=json.loads(json.dumps(first.to_plain())))
        assert [batch["void"] for batch in joined(second, range(cut, 10))] == [[]]


def test_a_backup_that_was_clipped_ends_the_guarantee_until_the_state_is_in_the_set():
    joiner = calm().joiner()
    for agent, rows in calm().rows.items():
        joiner.add(f"site:{agent}", rows[0] | {"reason": "outside"})
    [batch] = joined(joiner, range(1, 10))
    assert batch["void"][:2] == [0, 1] and 8 not in batch["void"]
