"""Draws the README's picture: the same pushing learner on chain3, without and with the filter.

python examples/readme_picture.py [PICTURE.png]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import safemesh
from safemesh.report import Run, load_run, plot_interventions, plot_states

ROOT = Path(__file__).resolve().parents[1]
NETWORK = ROOT / "examples" / "chain3.toml"


def simulate(certificate: Path, kind: str) -> Run:
    folder = certificate.parent / kind
    command = [sys.executable, "-m", "safemesh", "run", str(NETWORK), "--in-process"]
    command += ["--certificate", str(certificate), "--out", str(folder), "--filter", kind]
    command += ["--learner", "push", "--plant", "worst", "--steps", "80"]
    subprocess.run(command, check=kind != "none")  # a broken limit is exit status 1
    return load_run(folder)


def draw(states: Axes, reasons: Axes, run: Run, title: str) -> None:
    plot_states(states, run, "position")
    broken = run.summary["violations"]
    verdict = f"limits broken {broken} times" if broken else "no limit broken"
    states.set_title(f"{title}: {verdict}", loc="left", weight="bold", pad=18)
    states.set(ylim=(-2, 2), xlabel="")
    states.tick_params(labelbottom=False)
    plot_interventions(reasons, run)
    for ax in (states, reasons):
        ax.spines[["top", "right"]].set_visible(False)


def main(picture: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(2, 2, height_ratios=(4.5, 1)).T
    with tempfile.TemporaryDirectory() as scratch:
        certificate = Path(scratch) / "chain3.json"
        safemesh.synthesize(safemesh.load_network(NETWORK)).save(certificate)
        draw(left[0], left[1], simulate(certificate, "none"), "Without the filter")
        draw(right[0], right[1], simulate(certificate, "explicit"), "With safemesh")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=130, metadata={"Software": None}, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs" / "images" / "with-and-without.png")
