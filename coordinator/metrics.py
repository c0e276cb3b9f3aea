"""The fleet's status in Prometheus's text format, over HTTP."""

import socket
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from safemesh.coordinator.status import Snapshot
from safemesh.errors import InputError
from safemesh.protocol.transport.sockets import split_address

_METRICS = {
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
    for process, entry in snapshot["processes"].items():
        for name, labels, value in _samples(entry):
            pairs = {"process": process, **labels}.items()
            text = ",".join(f'{key}="{_escaped(label)}"' for key, label in pairs)
            lines[name].append(f"safemesh_{name}{{{text}}} {value}")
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


def _samples(entry: dict[str, Any]) -> Iterator[tuple[str, dict[str, str], float]]:
    yield "up", {}, int(entry["phase"] not in ("absent", "silent", "left"))
    yield "phase", {"phase": entry["phase"]}, 1
    yield "step", {}, entry["step"]
    yield "deadline_misses_total", {}, entry["deadline_misses"]
    if entry["interventions"] is not None:
        yield "intervention_ratio", {}, entry["interventions"]
    for peer, state in entry["links"].items():
        yield "link_up", {"peer": peer}, int(state == "up")
    for reason, count in entry["reasons"].items():
        yield "steps_total", {"reason": reason}, count
    for cause, count in entry["counters"].items():
        yield "dropped_total", {"cause": cause}, count


def _escaped(label: str) -> str:
    return label.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
