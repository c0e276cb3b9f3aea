"""A short fault campaign, and proof that it can fail. `make faults` runs the long one."""

import pytest

from safemesh.ellipsoids.filters import explicit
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
