"""The fleet's status in Prometheus's text format, over HTTP."""

import socket
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from safemesh.coordinator.status import Snapshot, is_reporting
from safemesh.errors import InputError
from safemesh.protocol.transport.sockets import split_address

_Sample = tuple[str, dict[str, str], float]

_METRICS = {
    "violations_total": ("counter", "How often a limit was broken."),
    "guaranteed": ("gauge", "Whether the guarantee has held at every step of the run."),
    "guaranteed_now": ("gauge", "Whether the guarantee holds now."),
    "void_steps_total": ("counter", "Steps that the guarantee did not cover."),
    "events_total": ("counter", "What the audit found, by kind."),
    "nearness_ratio": ("gauge", "The share of the way to the agent's nearest state limit."),
    "up": ("gauge", "Whether the process is reporting to the coordinator."),
    "phase": ("gauge", "1 for the phase that the process is in."),
    "step": ("gauge", "The step of a run, or the iteration of ADMM."),
    "link_up": ("gauge", "Whether the link from the process to a peer is healthy."),
    "deadline_misses_total": ("counter", "Steps that ended in a timeout or with the watchdog."),
    "intervention_ratio": ("gauge", "The share of steps in which the learner's input was changed."),
    "steps_total": ("counter", "Steps, by the reason for the input that the plant got."),
    "dropped_total": ("counter", "Messages dropped and deadlines missed, by cause."),
}


def to_metrics(snapshot: Snapshot) -> str:
    lines = {
        name: [f"# HELP safemesh_{name} {text}", f"# TYPE safemesh_{name} {kind}"]
        for name, (kind, text) in _METRICS.items()
    }
    samples = list(_fleet_samples(snapshot))
    for process, entry in snapshot["processes"].items():
        samples += [(n, {"process": process, **labels}, v) for n, labels, v in _samples(entry)]
    for name, labels, value in samples:
        text = ",".join(f'{key}="{_escaped(label)}"' for key, label in labels.items())
        lines[name].append(f"safemesh_{name}{text and '{' + text + '}'} {value}")
    return "".join(f"{line}\n" for family in lines.values() for line in family)


def serve_metrics(address: str, snapshot: Callable[[], Snapshot]) -> ThreadingTCPServer:
    """Answer GET /metrics at HOST:PORT, on threads that end with the process."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            if self.path.partition("?")[0] != "/metrics":
                self.send_error(HTTPStatus.NOT_FOUND)
                return
            body = to_metrics(snapshot()).encode(errors="replace")
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *arguments: Any) -> None:
            """A scrape is no news."""

    host, port = split_address(address)

    class Server(ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        allow_reuse_address = daemon_threads = True

        def handle_error(self, request: object, client_address: object) -> None:
            """Nor is a client that hangs up."""

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise InputError(f"cannot serve metrics at {address}: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


def _fleet_samples(snapshot: Snapshot) -> Iterator[_Sample]:
    yield "violations_total", {}, snapshot["violations"]
    yield "void_steps_total", {}, snapshot["void_steps"]
    for name in ("guaranteed", "guaranteed_now"):
        if snapshot[name] is not None:
            yield name, {}, int(snapshot[name])
    for kind, count in snapshot["events"].items():
        yield "events_total", {"kind": kind}, count
    for agent, near in snapshot["nearness"].items():
        yield "nearness_ratio", {"process": agent}, near["share"]


def _samples(entry: dict[str, Any]) -> Iterator[_Sample]:
    yield "up", {}, int(is_reporting(entry))
    yield "phase", {"phase": entry["phase"]}, 1
    yield "step", {}, entry["step"]
    yield "deadline_misses_total", {}, entry["deadline_misses"]
    if entry["interventions"] is not None:
        yield "intervention_ratio", {}, entry["interventions"]
    for peer, state in entry["links"].items():
        yield "link_up", {"peer": peer}, int(state == "up" and is_reporting(entry))
    for reason, count in entry["reasons"].items():
        yield "steps_total", {"reason": reason}, count
    for cause, count in entry["counters"].items():
        yield "dropped_total", {"cause": cause}, count


def _escaped(label: str) -> str:
    return label.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
