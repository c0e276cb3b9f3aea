"""Run a fleet on a simulator, without the filter and then with it."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import safemesh


def compare(network, plant, steps):
    """Exit with 1 unless only the unfiltered run breaks limits, and the other is guaranteed."""
    parser = argparse.ArgumentParser(description=f"Run {network.name} without and with the filter.")
    parser.add_argument("--out", type=Path, default=Path("runs") / network.name)
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--learner", default="push", help="as for safemesh run")
    options = parser.parse_args()
    out = options.out
    out.mkdir(parents=True, exist_ok=True)
    network.save(out / "network.toml")
    safemesh.synthesize(network, shape="lookahead").save(out / "certificate.json")

    def run(name, *flags):
        command = ["run", out / "network.toml", "--plant", plant, "--learner", options.learner]
        command += ["--steps", str(options.steps), "--out", out / name, *flags]
        command += ["--patience", "300"]  # a simulator may be slow to load
        print(f"\n{name}:", flush=True)
        summary = out / name / "summary.json"
        summary.unlink(missing_ok=True)  # a broken limit and a crash both exit with 1
        subprocess.run([sys.executable, "-m", "safemesh", *command], check=False)
        result = json.loads(summary.read_text(encoding="utf-8")) if summary.exists() else {}
        if not result.get("complete"):
            sys.exit(f"The {name} run did not finish.")
        return result

    unfiltered = run("unfiltered", "--filter", "none")
    filtered = run("filtered", "--certificate", out / "certificate.json")
    if not unfiltered["violations"]:
        sys.exit("This learner broke no limit even without the filter.")
    if filtered["violations"] or not filtered["guaranteed"] or not filtered["passed"]:
        sys.exit("The filtered run broke a limit, was not guaranteed, or let no input through.")
