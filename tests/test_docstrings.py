"""Every public name is described in NumPy's style, and its example runs."""

import doctest
import inspect
import re
from contextlib import chdir
from pkgutil import resolve_name

import pytest

from support import released
from support.examples import ROOT
from support.manual import blocks


def is_our_callable(name):
    try:
        value = resolve_name(name)
    except AttributeError:  # a field, which its class describes
        return False
    return callable(value) and value.__module__.startswith("safemesh")


NAMES = [name for name in released.public_names() if is_our_callable(name)]
EXAMPLES = [
    pytest.param(name, marks=[pytest.mark.system] if "Fleet" in name else [])
    for name in NAMES
    if ">>>" in str(resolve_name(name).__doc__)
]
# Gymnasium and PettingZoo define these, and the example of each class uses them.
STANDARD = (".reset", ".step", ".render", ".close", ".state", "_space")


@pytest.fixture(scope="module")
def preamble():
    names = {}
    with chdir(ROOT):
        exec(*blocks("python.md", "python"), names)
    return names


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_lists_the_parameters_and_has_an_example(name):
    value = resolve_name(name)
    text = inspect.cleandoc(value.__doc__)
    headed = re.findall(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n\S|\Z)", text, re.S | re.M)
    listed = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", "\n".join(headed), re.M)))
    wanted = {one[0] for one in released.parameters(value) if one[0][0] != "_"} - {"self"}
    assert wanted <= set(listed)
    if not (name.endswith(STANDARD) and re.search("Env|Wrapper", name)):
        assert "Examples\n--------\n>>> " in text
        if not inspect.isclass(value):
            assert ("Returns\n" in text) == (value.__annotations__["return"] is not None)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example(name, preamble, tmp_path, monkeypatch):
    for folder in ("tests", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(resolve_name(name))
    example = doctest.DocTestParser().get_doctest(text, dict(preamble), name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
