"""A run is guaranteed only if every step that the plant made was audited."""

import pytest

from safemesh.options import RunOptions
from safemesh.records.writer import RunWriter
from support import examples, simulated


@pytest.mark.parametrize(
    ("lost", "text"), [(None, ""), (1, "missing until step"), (-1, "did not hand in")]
)
def test_a_lost_batch_voids_the_guarantee(tmp_path, lost, text):
    certificate = examples.certificate("chain3")
    batches = simulated.run(certificate, steps=150).of_kind("steps")
    assert len(batches) > 3
    if lost is not None:
        del batches[lost]
    writer = RunWriter(tmp_path, certificate.network, certificate, RunOptions(steps=150))
    for batch in batches:
        writer.add("plant", "steps", batch)
    assert writer.close()["guaranteed"] == (lost is None)
    assert text in (tmp_path / "events.jsonl").read_text()
