"""The coordinator's live audit of a fleet with sites."""

import json
from contextlib import suppress

from safemesh.errors import InputError
from safemesh.files import write_text
from safemesh.launch.jobs.bundle import Bundle
from safemesh.launch.node.roles import whole_problem
from safemesh.launch.node.state import State, read_kept
from safemesh.protocol.findings import Findings
from safemesh.protocol.journal import MirrorReader
from safemesh.records.joining import Joiner

_WAIT_S = 1.0  # beyond two periods


class SiteAudit:
    """Unlike the trace, it soon goes on without a silent site, which must not hide the others."""

    def __init__(self, bundle: Bundle, state: State) -> None:
        network, certificate = whole_problem(bundle)
        sites, kept, self._file = bundle.contents["sites"], None, state.bookmark
        with suppress(InputError):
            kept = read_kept(self._file)
        self._findings = Findings.from_plain(kept["findings"]) if kept else None
        self._readers = {
            site: MirrorReader(state.mirror(site), kept["positions"][site] if kept else (0, 0))
            for site in sites
        }
        assert bundle.run is not None
        wait_s = _WAIT_S + 2 * network.dt
        self._joiner = Joiner(
            network, certificate, bundle.run, sites, wait_s, kept and kept["joiner"]
        )

    def __call__(self) -> Findings | None:
        for site, reader in self._readers.items():
            for kind, data in reader.new_records():
                if kind == "site":
                    self._joiner.add(site, data)
        batches = self._joiner.take()
        for batch in batches:
            self._findings = self._findings or Findings()
            self._findings.add(batch)
        if batches:
            positions = {site: reader.position for site, reader in self._readers.items()}
            kept = {"findings": vars(self._findings), "positions": positions}
            with suppress(InputError):  # a full disk
                text = json.dumps(kept | {"joiner": self._joiner.to_plain()})
                write_text(self._file, text, durable=False)
        return self._findings
