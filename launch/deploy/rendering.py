"""Templates of generated files. A user's text goes in checked against a pattern, or quoted."""

import re
import shlex
from pathlib import Path

import jinja2

TEMPLATES = Path(__file__).with_name("templates")


def render(template: str, **values: object) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "shell": shlex.quote,
        "shell_path": _shell_path,
        "systemd": _systemd_argument,
    }
    return environment.get_template(f"{template}.jinja").render(values).encode()


def _shell_path(path: str) -> str:
    """Quoted, but for a leading ~/ or ~user/, which the host's shell must expand."""
    home = re.match(r"~([A-Za-z_][A-Za-z0-9._-]*)?/", path)
    return home[0] + shlex.quote(path[home.end() :]) if home else shlex.quote(path)


def _systemd_argument(text: str) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "%": "%%", "$": "$$"})
    return f'"{text.translate(escapes)}"'
