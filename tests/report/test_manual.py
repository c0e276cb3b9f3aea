"""The manual's pages on certificates and runs are true."""

import re

from safemesh import load_certificate, report
from safemesh.certificate.describe import describe
from support.examples import ROOT
from support.manual import blocks, text_of


def test_the_example_of_a_plot(tmp_path, monkeypatch):
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    monkeypatch.chdir(tmp_path)
    exec(*blocks("runs.md", "python"), {})
    assert (tmp_path / "m2.png").exists()


def test_verify_prints_what_the_manual_shows():
    path, shown = re.search(
        r"\$ safemesh verify (\S+)\n([^`]*)", text_of("certificates.md")
    ).groups()
    printed = describe(load_certificate(ROOT / path)).splitlines()
    assert set(shown.splitlines()) - set(printed) == {"..."}


def test_every_reason_is_described():
    assert not [reason for reason in report.REASONS if f"| `{reason}` |" not in text_of("runs.md")]
