"""A short fault campaign, and proof that it can fail. `make faults` runs the long one."""

import numpy as np
import pytest

from safemesh.ellipsoids.filters import explicit
from safemesh.lookahead.bounds import region, safe_set
from safemesh.lookahead.filters import agent, grantor
from support import campaign

STEPS = 110


def test_random_faults_on_random_plants_break_nothing():
    counts = campaign.run_seeds(range(12), STEPS)
    assert counts["trials"] >= 8
    assert min(counts[reason] for reason in ("accepted", "backup", "timeout", "watchdog")) > 0


def test_with_the_papers_acceptance_test_the_campaign_finds_an_exit(monkeypatch):
    monkeypatch.setattr(explicit, "mix_safe_levels", lambda under_candidates, _: under_candidates)
    with pytest.raises(campaign.CampaignFailure, match=r"seed \d+: left the set"):
        campaign.run_seeds(range(200), STEPS)


def test_random_faults_break_nothing_behind_the_lookahead_filter():
    counts = campaign.run_seeds([0, 1, 24], STEPS, "lookahead")
    assert counts["trials"] == 3
    assert min(counts[reason] for reason in ("accepted", "blended", "backup", "watchdog")) > 0


def without_a_channel(monkeypatch):
    all_of_them = region.channels_of
    monkeypatch.setattr(region, "channels_of", lambda parameters: all_of_them(parameters)[1:])


def without_the_cut_off(monkeypatch):
    monkeypatch.setattr(grantor, "as_demands", lambda effects: effects)


def without_the_terminal_box(monkeypatch):
    monkeypatch.setattr(grantor, "SafeSet", lambda *a: safe_set.SafeSet(*a[:3], np.inf * a[3]))


def with_a_share_for_the_unheard(monkeypatch):
    grant = agent.LookAheadAgent._grant

    def trusting(self, samples, backups):
        samples = samples.copy()
        samples[self._flags] = np.maximum(samples[self._flags], 1)
        return grant(self, samples, backups)

    monkeypatch.setattr(agent.LookAheadAgent, "_grant", trusting)


SPOILERS = {
    without_a_channel: 0,
    without_the_cut_off: 0,
    without_the_terminal_box: 24,
    with_a_share_for_the_unheard: 1,
}


@pytest.mark.parametrize("spoil", SPOILERS)
def test_with_a_rule_of_the_lookahead_filter_spoiled_a_limit_breaks(spoil, monkeypatch):
    """Unspoiled, these trials pass in the test above."""
    trial = campaign.draw_lookahead_trial(SPOILERS[spoil], STEPS)
    spoil(monkeypatch)
    with pytest.raises(campaign.CampaignFailure, match="a limit was broken"):
        campaign.check_trial(trial)
