"""The manual runs, its links lead somewhere, and every public name has an example."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import cvxcert as cc
from cvxcert import supplychain as sc
from cvxcert.cli import main
from docs import make_reference

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_snippets_run(page, tmp_path, monkeypatch):
    if "plot_" in "".join(blocks(page, "python")):
        pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for snippet in blocks(page, "python"):
        exec(compile(snippet, page.name, "exec"), namespace)
    assert "cc" in namespace or "sc" in namespace


def test_the_readmes_commands_lead_from_two_files_to_a_certified_network(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    lines = [
        line for block in blocks(PAGES[0], "sh") for line in block.splitlines() if line.startswith("cvxcert ")
    ]
    assert main(["demo", "--save", "."]) == 0
    assert [main(shlex.split(line, comments=True)[1:]) for line in lines] == [0, 0, 0]
    assert (tmp_path / "worst.png").stat().st_size and (tmp_path / "augmented.csv").stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", re.sub(r"(?s)(`+).*?\1", "", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", [cc, sc], ids=lambda module: module.__name__)
def test_every_public_name_has_an_example(module):
    assert [name for name in module.__all__ if ">>>" not in (getattr(module, name).__doc__ or "")] == []


def test_the_reference_is_made_from_the_present_docstrings():
    assert make_reference.PAGE.read_text(encoding="utf-8") == make_reference.reference()


def public_functions():
    for module in (cc, sc):
        for name in module.__all__:
            item = getattr(module, name)
            yield from [(name, item)] * inspect.isfunction(item)
            yield from ((f"{name}.{own}", member) for own, member in make_reference.members(item).items())


def test_every_public_function_documents_each_argument():
    missing = []
    for name, function in public_functions():
        heads = re.findall(
            r"^\S[^:\n]*", make_reference.sections(function).get("Parameters", ""), re.MULTILINE
        )
        documented = re.findall(r"\w+", " ".join(heads))
        missing += [
            f"{name}({p.name})" for p in make_reference.arguments(function) if p.name not in documented
        ]
    assert missing == []
