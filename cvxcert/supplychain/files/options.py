"""What the user has said of the tables, and how a refusal asks for more."""

import shlex
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from cvxcert import UsageError
from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files.cells import text
from cvxcert.supplychain.files.headers import Columns
from cvxcert.supplychain.wording import suggestion

# What was not used though it may matter: its name for `ignore`, as in 'sheet:Limits', and the cause.
Doubt = tuple[str, str]


@dataclass(frozen=True)
class Options:
    """The options of `Network.read`."""

    columns: Columns
    decimal: str | None = None
    repeats: str = "refuse"
    ignore: Collection[str] = ()
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.repeats not in ("refuse", "sum"):
            raise UsageError(f"repeats must be 'refuse' or 'sum', not {self.repeats!r}.")
        if isinstance(self.ignore, str):
            raise UsageError(f"ignore must be a list of names, as in [{self.ignore!r}].")

    def ignores(self, name: str) -> bool:
        """Whether the user passes over a thing, with or without the kind in front of its colon."""
        spellings = text(name).casefold(), text(name.partition(":")[2]).casefold()
        return any(text(entry).casefold() in spellings for entry in self.ignore)

    def refuse(self, doubts: Iterable[Doubt]) -> None:
        """Name together the first doubts that the user has not passed over."""
        left = {name: f"{cause} {how_to_ignore(name)}" for name, cause in doubts if not self.ignores(name)}
        if left:
            raise InputError("\n".join(list(left.values())[:20]))


def checked(columns: Columns | None, known: Collection[str]) -> Columns:
    """Refuse a role that does not exist: its column would be silently left out."""
    for name in columns or {}:
        if name not in known:
            raise UsageError(
                f"{name!r} is not the role of a column.{suggestion(str(name), known)} "
                f"The roles are {', '.join(known)}; give role and then header, as in source=From."
            )
    return dict(columns or {})


def how_to_name(role: str, header: str | None = "HEADER") -> str:
    """The option that gives a role its column, or with `None` turns the role off."""
    written = "None" if header is None else f'"{header}"'
    return f'columns={{"{role}": {written}}} or --column ' + shlex.quote(f"{role}={header or ''}")


def how_to_ignore(name: str) -> str:
    return f'To pass it over, say --ignore {shlex.quote(name)} or ignore=["{name}"].'
