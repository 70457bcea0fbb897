"""The code keeps to docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

import jaxbdg as jb

PACKAGE = Path(jb.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
MODULES = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}


def module_of(name):
    """The file in which a dotted name from jaxbdg is looked up."""
    parts = name.split(".")[1:]
    for count in range(len(parts), -1, -1):
        for candidate in ("/".join(parts[:count]) + ".py", "/".join([*parts[:count], "__init__.py"])):
            if candidate in MODULES:
                return candidate


def imports_of(module):
    """All that it imports, inside functions and for type checkers too."""
    names = []
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, module
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {module_of(name) for name in names if name.split(".")[0] == "jaxbdg"} - {module}


def test_imports_point_up_the_tables():
    rows = [line.split("|")[1] for line in PAGE[: PAGE.index("## Words")].splitlines() if line.startswith("| `")]
    places = [place for row in rows for place in re.findall(r"`([\w/]+(?:/|\.py))`", row)]

    def rank(module):
        (place,) = (k for k, place in enumerate(places) if module == place or module.startswith(place))
        return place

    assert [(module, other) for module in MODULES for other in imports_of(module) if rank(other) > rank(module)] == []


def test_no_imports_form_a_circle():
    graph = {module: imports_of(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_way_to_the_first_product_leads_through_five_files_that_import_each_other():
    way = re.findall(r"^\d\. \*\*`([\w/]+\.py)`", PAGE, re.MULTILINE)
    assert len(way) == 5 and all(later in imports_of(earlier) for earlier, later in zip(way, way[1:]))
