"""What the user has said of the tables, and how a refusal asks for more."""

import shlex
from collections.abc import Collection
from dataclasses import dataclass

from cvxcert import UsageError
from cvxcert.supplychain.files.cells import text
from cvxcert.supplychain.files.headers import ROLES, Columns, checked


@dataclass
class Options:
    """The options of `Network.read`."""

    columns: Columns | None = None
    decimal: str | None = None
    repeats: str = "refuse"
    ignore: Collection[str] = ()
    encoding: str | None = None

    def __post_init__(self) -> None:
        self.named = checked(self.columns, ROLES)
        self.ignore = [self.ignore] if isinstance(self.ignore, str) else list(map(text, self.ignore or ()))
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.repeats not in ("refuse", "sum"):
            raise UsageError(f"repeats must be 'refuse' or 'sum', not {self.repeats!r}.")

    def ignores(self, kind: str, name: object) -> bool:
        spellings = text(name).casefold(), f"{kind}:{text(name)}".casefold()
        return any(entry.casefold() in spellings for entry in self.ignore)


def how_to_name(role: str, header: str | None = "HEADER") -> str:
    """The option that gives a role its column, or with `None` turns the role off."""
    written = "None" if header is None else f'"{header}"'
    return f'columns={{"{role}": {written}}} or --column ' + shlex.quote(f"{role}={header or ''}")


def how_to_ignore(kind: str, name: object) -> str:
    return f'ignore=["{kind}:{name}"] or --ignore ' + shlex.quote(f"{kind}:{name}")
