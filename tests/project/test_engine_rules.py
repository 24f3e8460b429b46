"""What keeps runs repeatable and the code readable: few clocks, tolerances in one file, and no import circles."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import cvxcert

ROOT = Path(cvxcert.__file__).parent
TREES = {path.relative_to(ROOT).as_posix(): ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_at_most_six_files_read_a_clock():
    clocks = [name for name, tree in TREES.items() if {"time", "timeit"} & set(imported(tree))]
    assert 0 < len(clocks) <= 6, clocks


def test_small_tolerances_stand_in_one_file():
    """The checker's are frozen with the format, the rates of work are no tolerances, and nor is an underflow."""
    found = []
    for name, tree in TREES.items():
        rates = [
            node
            for node in ast.walk(tree)
            if (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "charge")
            or (isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).endswith(("_WORK", "_PACE")))
        ]
        exempt = {inner for node in rates for inner in ast.walk(node)}
        if not name.startswith("checker/") and not name.endswith("tolerances.py"):
            literals = (
                node for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in exempt
            )
            found += [
                (name, n.lineno) for n in literals if type(n.value) is float and 1e-200 < n.value < 1e-4
            ]
    assert found == []


def test_each_class_name_has_one_meaning():
    classes = (node for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [
        name for name, count in Counter(node.name.lstrip("_") for node in classes).items() if count > 1
    ] == []


def test_no_module_is_part_of_a_circle_of_imports():
    modules = {f"cvxcert.{name[:-3].replace('/', '.')}": tree for name, tree in TREES.items()}
    graph = {name: set(imported(tree)) & modules.keys() for name, tree in modules.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)
