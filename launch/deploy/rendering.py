"""Templates of generated files. A user's text goes in checked against a pattern, or quoted."""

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
    environment.filters |= {"shell": shlex.quote, "systemd": _systemd_argument}
    return environment.get_template(f"{template}.jinja").render(values).encode()


def _systemd_argument(text: str) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "%": "%%", "$": "$$"})
    return f'"{text.translate(escapes)}"'
