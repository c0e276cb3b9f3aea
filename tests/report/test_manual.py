"""The manual's pages on certificates and runs are true."""

import re

import pytest

from safemesh import load_certificate, report
from safemesh.certificate.describe import describe
from support.examples import ROOT
from support.manual import blocks, text_of


@pytest.mark.parametrize(("page", "written"), [("certificates.md", []), ("runs.md", ["m2.png"])])
def test_the_code_runs(page, written, tmp_path, monkeypatch):
    for name in ("tests", "examples"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)
    (code,) = blocks(page, "python")
    exec(code, {})
    assert [path.name for path in tmp_path.iterdir() if path.is_file()] == written


def test_verify_prints_what_the_manual_shows():
    path, shown = re.search(
        r"\$ safemesh verify (\S+)\n([^`]*)", text_of("certificates.md")
    ).groups()
    printed = describe(load_certificate(ROOT / path)).splitlines()
    assert set(shown.splitlines()) - set(printed) == {"..."}


def test_every_public_name_and_reason_is_described():
    for name in (*report.__all__, *report.REASONS):
        assert re.search(rf"[`.]{name}[`(]", text_of("runs.md")), name
