"""The report in a real browser."""

import html
import json
import re
import shutil
import subprocess

import pytest

from safemesh.report import write_report
from support import examples
from support.runs import HOSTILE_NAMES, hostile_network, record

BROWSER = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
pytestmark = [
    pytest.mark.system,
    pytest.mark.skipif(BROWSER is None, reason="neither chromium nor google-chrome is installed"),
]

# The report allows no script, so a page around it takes the measurements.
INSPECTOR = """<!DOCTYPE html><meta charset="utf-8">
<iframe src="report.html" width="1200" height="800"></iframe>
<iframe src="report.html" width="400" height="800"></iframe>
<pre></pre>
<script>
function inked(image) {
  const context = new OffscreenCanvas(300, 100).getContext("2d");
  context.drawImage(image, 0, 0, 300, 100);
  const pixels = context.getImageData(0, 0, 300, 100).data;
  return pixels.some((value, k) => k % 4 == 3 && value > 0 && pixels[k - 3] < 220);
}
onload = () => {
  const views = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    headline: page.elementFromPoint(100, 55).innerText,
    text: page.body.innerText,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: page.images.length,
    blank: [...page.images].filter(i => !i.naturalWidth || !inked(i)).map(i => i.alt),
    narrowest: Math.min(...[...page.images].map(i => i.width)),
    scripts: page.scripts.length,
    fetched: page.defaultView.performance.getEntriesByType("resource").map(r => r.name),
  }));
  document.querySelector("pre").textContent = JSON.stringify(views);
};
</script>
"""


def views(folder):
    """What a wide window and a phone's make of the folder's report."""
    write_report(folder)
    (folder / "inspector.html").write_text(INSPECTOR)
    command = [
        BROWSER,
        "--headless",
        "--no-sandbox",  # its sandbox refuses to start as root, as in a container
        "--disable-gpu",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--allow-file-access-from-files",
        f"--user-data-dir={folder / 'profile'}",
        "--dump-dom",
        (folder / "inspector.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
    found = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1]))
    for view in found:
        assert (view["overflow"], view["blank"]) == (0, [])
        assert (view["scripts"], view["fetched"]) == (0, [])
        assert view["narrowest"] >= 300
    return found


@pytest.mark.parametrize("name", ["chain3", "chain25"])
def test_the_verdict_comes_first_and_every_figure_shows(name, tmp_path):
    certificate = examples.certificate(name, sets=2)
    for view in views(record(tmp_path, certificate.network, certificate, steps=60)):
        assert view["headline"].startswith("Safe: no limit was broken")
        assert view["images"] == 11
        assert all(agent in view["text"] for agent in certificate.network.agents)


def test_names_stay_text(tmp_path):
    for view in views(record(tmp_path, hostile_network(), None, filter="none", steps=20)):
        assert view["headline"] == "Limits were broken"
        assert all(name in view["text"] for name in (*HOSTILE_NAMES, "</title><img src=x>"))
