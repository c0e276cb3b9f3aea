"""What the coordinator makes of its processes' reports, and what Prometheus makes of that."""

import json
import shutil
import subprocess
import threading

import pytest

from safemesh.coordinator.metrics import to_metrics
from safemesh.coordinator.monitor import LAPSE_SHOWN_S, Monitor
from safemesh.coordinator.status import fleet_status, process_status
from safemesh.files import write_text
from safemesh.protocol.findings import Findings
from safemesh.protocol.report import Report
from support.deployments import CHAIN3, deploy

RUNNING = Report("run", 7, {"m2": "up"}, {"accepted": 7}, {"records lost": 0})


def snapshot(silent_s=0.0, link="up", **findings):
    processes = {"m1": process_status(RUNNING, silent_s, link)}
    return fleet_status("running", None, processes, [Findings(**findings)])


@pytest.mark.parametrize(
    ("silent_s", "link", "is_silent"), [(0.7, "up", False), (0.8, "up", True), (0.5, "down", True)]
)
def test_a_process_is_named_within_a_second_of_its_last_word(silent_s, link, is_silent):
    troubles = Monitor().troubles(snapshot(silent_s, link), 0, is_ending=False)
    assert troubles == ["m1 is silent: it is dead, hung or cut off"] * is_silent


def test_a_short_lapse_stays_in_view_for_a_minute_and_is_logged_once(caplog):
    monitor, lapsed = Monitor(), snapshot(void_steps=1, counts={"outside": 1})
    assert not monitor.troubles(snapshot(), 0, False)
    assert all(monitor.troubles(lapsed, now_s, False) for now_s in (1, 2, LAPSE_SHOWN_S))
    assert not monitor.troubles(lapsed, LAPSE_SHOWN_S + 2, False)
    for words in ("outside the safe set", "is void", "holds again"):
        assert caplog.text.count(words) == 1


def test_status_waits_for_a_fleet_that_is_starting_and_passes_a_sound_one(command, tmp_path):
    sound = json.dumps(snapshot(nearness={"m1": (0.25, "x <= 1")}))
    threading.Timer(0.3, write_text, (tmp_path / "out" / "status.json", sound)).start()
    status, out, _ = command("status", "out", "--check")
    assert status == 0 and "25% of x <= 1" in out and "the guarantee has held" in out


@pytest.mark.system
@pytest.mark.skipif(shutil.which("promtool") is None, reason="needs Prometheus's promtool")
def test_prometheus_accepts_the_metrics_and_each_rule_fires_on_them(tmp_path):
    deploy(CHAIN3, "--target=hosts", "--metrics=9464", "--out", tmp_path)
    well = snapshot(nearness={"m1": (0.25, "x <= 1")})
    knocked = snapshot(counts={"violation": 1, "outside": 1}, void_steps=1, is_void=True)
    troubled = Report("run", 7, {"m2": "down"}, {}, {"records lost": 1})
    cases = [
        (well, []),
        (knocked, ["LimitBroken", "OutsideSafeSet", "GuaranteeVoid"]),
        (snapshot(silent_s=9), ["ProcessDown"]),
        (
            well | {"processes": {"m1": process_status(troubled, 0, "up")}},
            ["LinkDown", "RecordsLost"],
        ),
    ]
    subprocess.run(["promtool", "check", "metrics"], input=to_metrics(well).encode(), check=True)

    def samples(status):
        return dict(
            line.rsplit(" ", 1) for line in to_metrics(status).splitlines() if line[0] != "#"
        )

    def test(series, alerts):
        firing = [{"labels": f'{{alertname="Safemesh{name}"}}', "value": 1} for name in alerts]
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": values} for name, values in series.items()],
            "promql_expr_test": [{"expr": query, "eval_time": "3m", "exp_samples": firing}],
        }

    before = samples(well)
    tests = [
        test({k: f"{before.get(k, v)} {v} {v} {v}" for k, v in samples(status).items()}, alerts)
        for status, alerts in cases
    ] + [test({'up{job="safemesh"}': "1 0 0 0"}, ["CoordinatorDown"])]
    (tmp_path / "t.yml").write_text(json.dumps({"rule_files": ["alerts.yml"], "tests": tests}))
    for words in ("check rules alerts.yml", "test rules t.yml"):
        subprocess.run(["promtool", *words.split()], cwd=tmp_path, check=True)
