"""The manual's snippets print what it shows, its links lead somewhere, and every public name is documented."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest

import cvxcert as cc
from cvxcert import supplychain as sc
from cvxcert.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    """Each block of code, and the block of text right after it, which is its output."""
    pattern = rf"(?ms)^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"))


def assert_shown(shown, printed):
    """Spaces do not count, and "..." stands for any text, such as a time."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(shown, printed, flags), (
        f"Printed:\n{printed}\nShown:\n{shown}"
    )


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page, "python")], ids=lambda p: p.name)
def test_the_snippets_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    if any("plot" in code for code, _ in snippets(page, "python")):
        pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in snippets(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
        assert_shown(shown, capsys.readouterr().out)


@pytest.mark.parametrize("name", ["README.md", pytest.param("docs/command-line.md", marks=pytest.mark.slow)])
def test_the_commands_succeed_and_write_their_files(name, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    for code, shown in snippets(ROOT / name, "sh"):
        for line in re.findall(r"(?m)^cvxcert (.*)", code):
            capsys.readouterr()
            assert main(shlex.split(line, comments=True)) == 0
        if shown:
            assert_shown(shown, capsys.readouterr().out)
    assert (tmp_path / "worst.png").stat().st_size and (tmp_path / "augmented.csv").stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    text = re.sub(r"(?s)(`+).*?\1", "", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {cc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.parametrize("module", [cc, sc], ids=lambda module: module.__name__)
def test_every_public_name_has_an_example(module):
    assert [name for name in module.__all__ if ">>>" not in (getattr(module, name).__doc__ or "")] == []


@pytest.mark.parametrize(("module", "page"), [(cc, "reference.md"), (sc, "reference-supplychain.md")])
def test_the_reference_lists_every_public_name(module, page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    assert sorted(re.findall(rf":: {module.__name__}\.(\w+)", text)) == sorted(module.__all__)


def public_functions():
    for item in [getattr(module, name) for module in (cc, sc) for name in module.__all__]:
        members = [getattr(item, name) for name in vars(item) if name[0] != "_"]
        yield from (
            found for found in [item, *members] if inspect.isfunction(found) or inspect.ismethod(found)
        )


def test_every_public_function_documents_each_argument():
    missing = []
    for function in public_functions():
        section = re.search(
            r"(?ms)^Parameters\n-+\n(.*?)(^\w+\n---|^>>> |\Z)", inspect.getdoc(function) or ""
        )
        heads = re.findall(r"(?m)^\S[^:\n]*", section[1] if section else "")
        documented = {"self", *re.findall(r"\w+", " ".join(heads))}
        arguments = [name for name in inspect.signature(function).parameters if name[0] != "_"]
        missing += [f"{function.__qualname__}({name})" for name in arguments if name not in documented]
    assert missing == []
