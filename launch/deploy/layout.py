"""Names that `deploy` shares with the programs that start a deployment."""

from safemesh.agent.labels import label
from safemesh.protocol.messages import COORDINATOR, PLANT, SITE

BUNDLES = "bundles"
RESULTS = "results"
FILES = "files"
MODULES = "modules"
SECRET_SUFFIX = ".secret"
KEYS = f"keys{SECRET_SUFFIX}"
KEY_REQUEST = "new-key"
"""Beside a bundle for Compose. The process gets a new key whenever its content changes."""

CONTAINER_USER = 10001


def service_name(process: str) -> str:
    """A process's name as a service, a host and a folder.

    The prefix keeps an agent called "localhost" or "no" from meaning something else.
    """
    if process.startswith(SITE):
        return f"site-{label(process.removeprefix(SITE))}"
    return process if process in (PLANT, COORDINATOR) else f"agent-{label(process)}"
