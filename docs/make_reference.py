"""Write docs/reference.md from the public docstrings: python docs/make_reference.py"""

import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import cvxcert as cc
from cvxcert import supplychain as sc

PAGE = Path(__file__).with_name("reference.md")
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def sections(item: Any) -> dict[str, str]:
    """The parts of a NumPy-style docstring, without its examples. The summary has the key ""."""
    text = re.split(r"^>>> ", inspect.getdoc(item) or "", maxsplit=1, flags=re.MULTILINE)[0]
    summary, *rest = _HEADING.split(text)
    return {"": summary, **dict(zip(rest[::2], rest[1::2], strict=True))}


def arguments(item: Any) -> list[inspect.Parameter]:
    found = inspect.signature(item).parameters.values()
    return [
        p.replace(annotation=p.empty) for p in found if p.name not in ("self", "cls") and p.name[0] != "_"
    ]


def members(item: Any) -> dict[str, Any]:
    """A class's own public methods."""
    found = (
        {name: getattr(item, name) for name in vars(item) if name[0] != "_"} if inspect.isclass(item) else {}
    )
    return {
        name: member
        for name, member in found.items()
        if inspect.isfunction(member) or inspect.ismethod(member)
    }


def _inline(text: str) -> str:
    return " ".join(text.replace("``", "`").split())


def _table(title: str, body: str) -> str:
    rows = []
    for entry in re.split(r"\n(?=\S)", body.strip()):
        head, _, words = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        meaning = f"*{kind}.* " * bool(kind) + words
        rows.append(f"| `{name}` | {_inline(meaning)} |")
    return "\n".join([f"| {title} | |", "|---|---|", *rows])


def _entry(name: str, item: Any, level: int) -> str:
    parts = sections(item)
    blocks = [f"{'#' * level} `{name}`"]
    if inspect.isroutine(item) or "Parameters" in parts:
        signature = re.sub(r"<function .*?>", "...", str(inspect.Signature(arguments(item))))
        blocks.append(f"```text\n{name}{signature}\n```")
    for title, body in parts.items():
        if title in ("", "Notes"):
            blocks += map(_inline, filter(str.strip, body.split("\n\n")))
        elif title != "Examples":
            blocks.append(_table(title, body))
    blocks += [_entry(f"{name}.{own}", member, level + 1) for own, member in members(item).items()]
    return "\n\n".join(blocks)


def _module(module: ModuleType, alias: str) -> str:
    items = {name: getattr(module, name) for name in module.__all__}
    order = sorted(items, key=lambda name: (inspect.isclass(items[name]), name.endswith("Error"), name))
    return "\n\n".join(
        [f"## `{module.__name__}`", *(_entry(f"{alias}.{name}", items[name], 3) for name in order)]
    )


def reference() -> str:
    head = (
        "# Reference\n\nMade from the docstrings by `docs/make_reference.py`. `help()` shows an example too."
    )
    return "\n\n".join([head, _module(cc, "cc"), _module(sc, "sc")]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
