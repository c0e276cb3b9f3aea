"""The code in docs/training.md runs, and its learner learns."""

import numpy as np

from support import examples, manual


def test_the_example_learns(monkeypatch, capsys):
    (code,) = manual.blocks("training.md", "python")
    monkeypatch.chdir(examples.ROOT)
    certificate = examples.lookahead("chain3")
    monkeypatch.setattr("safemesh.synthesize", lambda _, shape: certificate)
    names = {}
    exec(code, names)
    gains = np.array(capsys.readouterr().out.strip("[]\n").split(), dtype=float)
    chance = [names["loss"](guess) for guess in np.random.default_rng(0).uniform(-5, 5, (5, 2))]
    assert np.all(gains < 0)  # a spring and a damper
    assert names["loss"](gains) < min(np.mean(chance), names["loss"](np.zeros(2))) - 2
