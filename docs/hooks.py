"""What the site adds to the pages: the README as its front, the references, and typeset maths."""

import html
import re
from importlib import import_module
from pathlib import Path

import typer
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from safemesh.launch.cli import app

README = Path(__file__).parents[1] / "README.md"
PUBLIC = ("safemesh", "safemesh.envs", "safemesh.launch.fleet_env", "safemesh.report")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    # Its links start from the repository's root, and the site's from docs/.
    text = re.sub(r"\]\((?!\w+:|#)", "](../", README.read_text("utf-8")).replace("(../docs/", "(")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"\[([^\]]*)\]\(\.\./[^)]*\)", r"\1", markdown)  # the site has no source
    markdown = re.sub("<!-- commands -->", lambda _: _commands(), markdown)
    return re.sub("<!-- names -->", lambda _: _names(), markdown)


def on_page_content(page_html: str, **_: object) -> str:
    """Browsers typeset MathML themselves, so the site needs no script for it."""

    def typeset(match: re.Match[str]) -> str:
        if match[1] == "span":
            return convert(html.unescape(match[2]))
        return f"<p>{convert(html.unescape(match[2]), display='block')}</p>"

    return re.sub(
        r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, page_html
    )


def _commands() -> str:
    sections = []
    for name, command in typer.main.get_command(app).commands.items():
        context = command.context_class(command, info_name=f"safemesh {name}", terminal_width=88)
        sections.append(f"## safemesh {name}\n\n```text\n{command.get_help(context)}\n```\n")
    return "\n".join(sections)


def _names() -> str:
    sections = []
    for module in PUBLIC:
        sections.append(f"## {module}\n")
        sections += [f"::: {module}.{name}\n" for name in import_module(module).__all__]
    return "\n".join(sections)
