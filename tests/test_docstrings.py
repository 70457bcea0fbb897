"""Every public name explains its arguments and what it returns, and has an example that runs."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxbdg as jb

SOURCES = list(Path(jb.__file__).parent.rglob("*.py"))
MODULES = (jb, jb.models, jb.pulses, jb.analysis, jb.plot)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
NAMES = {name: thing for name, thing in PUBLIC.items() if not inspect.ismodule(thing)}
# A pulse's own `__call__` and `knots` are described once, in `Pulse`.
METHODS = {
    f"{name}.{attribute}": method
    for name, kind in NAMES.items()
    if inspect.isclass(kind) and (kind is jb.pulses.Pulse or not issubclass(kind, jb.pulses.Pulse))
    for attribute in vars(kind)
    if inspect.isfunction(method := getattr(kind, attribute, None)) and (attribute[0] != "_" or attribute == "__call__")
}


def section(docstring, title):
    """The indented lines under a heading such as "Args:"."""
    match = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", inspect.cleandoc(docstring), re.MULTILINE)
    return match[1] if match else ""


def explained(docstring, title):
    """The names before the colons of a section."""
    heads = re.findall(r"^    ([\w*, ]+): \S", section(docstring, title), re.MULTILINE)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", [*NAMES, *METHODS])
def test_the_arguments_and_the_result_are_explained(name):
    thing = (NAMES | METHODS)[name]
    docstring = vars(thing)["__doc__"] if inspect.isclass(thing) else thing.__doc__  # an inherited one does not count
    assert docstring
    if inspect.isfunction(thing):
        signature = inspect.signature(thing)
        assert explained(docstring, "Args") == set(signature.parameters) - {"self"}
        assert section(docstring, "Returns") or signature.return_annotation in (None, "None")
    elif section(docstring, "Args"):  # users make these themselves
        assert explained(docstring, "Args") == set(inspect.signature(thing.__init__).parameters) - {"self"}
    else:
        fields = {field for field in vars(thing).get("__annotations__", {}) if field[0] != "_"}
        assert fields <= explained(docstring, "Attributes")


@pytest.mark.parametrize("name", [*NAMES, "units"])
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert example.examples
    if "import kwant" in example.docstring:
        pytest.importorskip("kwant")
    failed = doctest.DocTestRunner(verbose=False).run(example).failed
    plt.close("all")
    assert not failed


def test_every_type_that_is_returned_is_exported():
    ours = {
        node.name for path in SOURCES for node in ast.parse(path.read_bytes()).body if isinstance(node, ast.ClassDef)
    }
    annotations = [
        str(thing.__annotations__["return"]) for thing in (NAMES | METHODS).values() if inspect.isfunction(thing)
    ]
    returned = ours & set(re.findall(r"\w+", " ".join(annotations)))
    assert "SteadyState" in returned and returned <= set(jb.__all__)


def test_every_module_opens_with_its_job():
    assert [path for path in SOURCES if len(ast.get_docstring(ast.parse(path.read_bytes())) or "") < 20] == []
