"""What a new release of CVXPY can break stays small, and in one file."""

import re
import tomllib
from pathlib import Path

import cvxpy as cp

import cvxcert

ROOT = Path(cvxcert.__file__).parent


def test_cvxpys_submodules_are_used_in_one_file():
    use = re.compile(
        r"^\s*(?:from|import) cvxpy\.|\bcp\.(?:atoms|constraints|lin_ops|reductions|transforms)\.", re.M
    )
    found = [
        (path.parent.name, path.name) for path in ROOT.rglob("*.py") for _ in use.findall(path.read_text())
    ]
    assert set(found) == {("frontend", "internals.py")}
    assert len(found) <= 5


def test_no_minor_release_past_a_ceiling_is_admitted():
    dependencies = tomllib.loads((ROOT.parent / "pyproject.toml").read_text())["project"]["dependencies"]
    (requirement,) = (line for line in dependencies if line.startswith("cvxpy"))
    floor, ceiling = map(int, re.fullmatch(r"cvxpy>=1\.(\d+),<1\.(\d+)", requirement).groups())
    assert floor <= int(cp.__version__.split(".")[1]) < ceiling
    assert ceiling - floor <= 2, "CI runs the oldest release and the newest: add a run for those between"
