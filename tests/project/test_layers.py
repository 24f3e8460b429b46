"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import cvxcert

ROOT = Path(cvxcert.__file__).parent
ORDER = [
    *("errors", "model", "engine", "checker", "solvers", "recourse", "frontend", "uncertainty"),
    *("primal", "duality", "search", "baselines", "questions", "prover", "api"),
]
SUPPLY_CHAIN_ORDER = [
    "graph",
    "tolerances",
    "files",
    "networks",
    "formulation",
    "reports",
    "model",
    "plans",
    "plots",
    "reviews",
]
SOLVERS = ("cvxcert.solvers", "cvxpy", "highspy", "gurobipy", "pyscipopt", "scs", "scipy.optimize")


def imports_of(layer):
    """Each (file, module) that a layer imports at run time."""
    for path in [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]:
        tree = ast.parse(path.read_text())
        tree.body = [
            node
            for node in tree.body
            if "TYPE_CHECKING" not in ast.unparse(getattr(node, "test", ast.Pass()))
        ]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.name, prefix + alias.name) for alias in node.names)


@pytest.mark.parametrize("layer", ORDER)
def test_a_layer_imports_no_later_one_and_no_supply_chain(layer):
    later = tuple(f"cvxcert.{name}" for name in [*ORDER[ORDER.index(layer) + 1 :], "supplychain", "cli"])
    assert [found for found in imports_of(layer) if found[1].startswith(later)] == []


@pytest.mark.parametrize("layer", ["model", "engine", "checker", "duality/presolve"])
def test_what_a_proof_rests_on_imports_no_solver(layer):
    assert [found for found in imports_of(layer) if found[1].startswith(SOLVERS)] == []


@pytest.mark.parametrize("layer", ["supplychain", "cli"])
def test_supply_chains_and_the_command_line_import_only_public_names_of_the_generic_layer(layer):
    public = {f"cvxcert.{name}" for name in [*cvxcert.__all__, "supplychain"]}
    own = ("cvxcert.supplychain.", f"cvxcert.{layer}.")
    ours = [found for found in imports_of(layer) if found[1].startswith("cvxcert.")]
    assert ours
    assert [found for found in ours if found[1] not in public and not found[1].startswith(own)] == []


@pytest.mark.parametrize("part", SUPPLY_CHAIN_ORDER)
def test_a_part_of_supply_chains_imports_no_later_one(part):
    later = SUPPLY_CHAIN_ORDER[SUPPLY_CHAIN_ORDER.index(part) + 1 :]
    prefixes = tuple(f"cvxcert.supplychain.{name}." for name in later)
    imports = list(imports_of(f"supplychain/{part}"))
    assert imports
    assert [found for found in imports if found[1].startswith(prefixes)] == []


def test_the_command_line_shares_only_the_supply_chains_findings_and_helpers_for_output():
    shared = (
        "files.writing.",
        "files.sheets.file_of",
        "plots.canvas.",
        "reviews.",
        "wording.",
    )
    inner = [name for _, name in imports_of("cli") if name.startswith("cvxcert.supplychain.")]
    assert [name for name in inner if not name.removeprefix("cvxcert.supplychain.").startswith(shared)] == []
    nodes = [node for path in ROOT.glob("cli/*.py") for node in ast.walk(ast.parse(path.read_text()))]
    assert [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr[0] == "_"] == []
