"""A site as a process."""

import json
import logging
import threading
from contextlib import suppress
from time import monotonic

import numpy as np

from safemesh.certificate.failure import list_failures
from safemesh.errors import CertificateError, InputError
from safemesh.files import write_text
from safemesh.kinds import kind_named
from safemesh.launch.equipment.device import make_device
from safemesh.launch.equipment.file import EquipmentFile
from safemesh.launch.node.roles import Role, whole_problem
from safemesh.launch.node.state import read_kept
from safemesh.launch.site.clocks import wall_offset_s
from safemesh.launch.site.config import SiteConfig
from safemesh.launch.site.count import Count
from safemesh.launch.site.machine import SiteMachine
from safemesh.protocol.machine import Effect, Machine, Record

_LAST_WRITE_S = 2.0
_REPEAT_AFTER_S = 10.0

_log = logging.getLogger("safemesh.node")


class SiteRole(Role):
    """Keeps its count and its last inputs in a bookmark, and logs its troubles for itself."""

    _machine: SiteMachine | None = None

    def make_machine(self, incarnation: int) -> Machine:
        network, certificate = whole_problem(self._bundle)
        equipment = EquipmentFile.from_plain(self._bundle.contents["equipment"], network)
        [(agent, wiring)] = equipment.agents.items()
        assert self._bundle.run is not None
        share = None if certificate is None else certificate.share(agent)
        if certificate is not None:
            certificate.require_network(network)
        elif plain := self._bundle.contents.get("share"):
            method = kind_named(plain["shape"]).method
            share = method.read_share(plain)
            if failures := method.verify_share(network, share):
                raise CertificateError(f"its share is not proved: {list_failures(failures)}")
        config = SiteConfig.checked(network, share, equipment, self._bundle.run, agent)
        device = make_device(wiring, equipment.folder, network.dt)
        count = previous = None
        with suppress(InputError):  # a power cut may have torn it, and guarding comes first
            if kept := read_kept(self._state.bookmark):
                count, previous = Count(**kept["count"]), np.array(kept["previous"])
        self._told_at_s: dict[str, float] = {}
        self._machine = SiteMachine(config, device, monotonic, wall_offset_s, count, previous)
        return self._machine

    def keep(self, record: Record) -> bool:
        if record.kind == "site" and self._machine is not None:
            previous = [record.data["applied"], *record.data["previous"][:-1]]
            text = json.dumps({"count": vars(self._machine.count), "previous": previous})
            with suppress(InputError):  # the journal reports a full disk
                write_text(self._state.bookmark, text, durable=False)
        return super().keep(record)

    def troubles(self) -> list[str]:
        return list(self._machine.troubles.values()) if self._machine else []

    def keep_house(self) -> list[Effect]:
        for kind, text in self._machine.troubles.items() if self._machine else ():
            if monotonic() >= self._told_at_s.get(kind, -_REPEAT_AFTER_S) + _REPEAT_AFTER_S:
                self._told_at_s[kind] = monotonic()
                _log.warning("%s", text)
        return []

    def halt(self) -> list[Effect]:
        if self._machine is not None:  # on a thread, since a driver may never return
            last_write = threading.Thread(target=self._machine.rest, daemon=True)
            last_write.start()
            last_write.join(_LAST_WRITE_S)
        return []
