"""A learner in a process of its own. It needs only JSON and a socket, as any language has.

    safemesh run examples/chain3.toml --learner socket://sockets --out runs/external &
    python3 examples/own/external_learner.py sockets

For each agent it shakes the first input, and learns how hard it may: harder after each input that
passed the filter, and more gently after each that did not.
"""

import json
import random
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path


def connect(file):
    """Returns a stream to the agent that `file` describes, once that has its token."""
    details = json.loads(file.read_text())
    if details["socket"]:  # this one also reaches into a container
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(str(file.with_name(details["socket"])))
    else:
        connection = socket.create_connection(("127.0.0.1", details["port"]))
    stream = connection.makefile("rw", encoding="utf-8")
    connection.close()  # the stream keeps it open
    print(json.dumps({"token": details["token"]}), file=stream, flush=True)
    return stream


def serve(stream):
    setup = json.loads(stream.readline())
    chance = random.Random(setup["seed"])
    boldness, lessons = 1.0, 0
    with stream, suppress(ConnectionError):
        for message in map(json.loads, stream):
            if message["type"] == "learn":
                passed = message["reason"] == "accepted"
                boldness = min(1.0, boldness * (1.02 if passed else 0.9))
                lessons += 1
            elif message["type"] == "propose":
                u = list(setup["operating_input"])
                u[:1] = [first + boldness * chance.uniform(-1, 1) for first in u[:1]]
                print(json.dumps({"id": message["id"], "input": u}), file=stream, flush=True)
    sys.stdout.write(f"{setup['agent']}: boldness {boldness:.2f} after {lessons} lessons\n")


def main(folder):
    """Serve each agent whose file appears in `folder`, until the last has closed its socket."""
    threads = {}
    while not threads or any(thread.is_alive() for thread in threads.values()):
        for file in folder.rglob("*.json"):
            if file not in threads or not threads[file].is_alive():
                with suppress(OSError, KeyError):  # the file of an agent that has ended
                    threads[file] = threading.Thread(
                        target=serve, args=[connect(file)], daemon=True
                    )
                    threads[file].start()
        time.sleep(0.1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
