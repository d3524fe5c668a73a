"""The source stays easy to find one's way in."""

import ast
import re
from collections import defaultdict

import pytest
from needs import ROOT

FLOORS = ["node", "protocol", "scenarios"]


@pytest.mark.parametrize("floor", FLOORS)
def test_a_floor_has_few_loose_modules(floor):
    assert len(list((ROOT / floor).glob("*.py"))) <= 9


@pytest.mark.parametrize("floor", FLOORS)
def test_the_architecture_page_names_every_room(floor):
    page = (ROOT / "docs" / "architecture.md").read_text()
    table = page[page.index(f"| `{floor}/` |") :].split("\n\n")[0]
    rooms = {f"{path.parent.name}/" for path in (ROOT / floor).glob("*/__init__.py")}
    rooms |= {path.stem for path in (ROOT / floor).glob("[a-z]*.py")}
    assert rooms <= set(re.findall(r"`([\w/]+)`", table))


def test_a_type_name_means_one_thing():
    homes = defaultdict(list)
    for path in (path for floor in FLOORS for path in (ROOT / floor).rglob("*.py")):
        for node in ast.parse(path.read_text()).body:
            name = node.name if isinstance(node, ast.ClassDef) else ""
            if isinstance(node, ast.Assign):
                name = getattr(node.targets[0], "id", "")
            if re.fullmatch(r"_?[A-Z]\w*[a-z]\w*", name):
                homes[name.lstrip("_")].append(path.name)
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}
