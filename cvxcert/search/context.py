"""What the methods of one search share: its state, its options, and the forms of its LP and set."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from cvxcert.engine.bound import Bound, TreeEvidence
from cvxcert.engine.settings import Settings
from cvxcert.model.region import Region
from cvxcert.primal.heuristics.local_search import LocalSearch
from cvxcert.recourse.protocol import Traits
from cvxcert.recourse.state import BoundState
from cvxcert.search.provable import with_basis
from cvxcert.search.reformulations import Reformulations

ProductMode = Literal["full", "local", "auto"]
PRODUCTS = ("auto", "local", "full")
_allowed: ContextVar[frozenset[str] | None] = ContextVar("allowed methods", default=None)


@contextmanager
def only(*methods: str) -> Iterator[None]:
    """Let the searches that start in this block use just these methods, and no shortcut for being small."""
    token = _allowed.set(frozenset(methods))
    try:
        yield
    finally:
        _allowed.reset(token)


@dataclass(frozen=True)
class MethodOptions:
    products: ProductMode = "auto"
    tighten: bool = True
    executor: Executor | None = None
    global_solvers: tuple[str, ...] = ()
    is_warm: bool = False  # the search starts from the worst failures of a similar set
    allowed: frozenset[str] | None = field(default_factory=_allowed.get)
    shortcuts: bool = field(default_factory=lambda: _allowed.get() is None)  # for models that are small

    def allows(self, method: str) -> bool:
        return self.allowed is None or method in self.allowed


@dataclass(frozen=True, eq=False)
class SearchContext:
    search: BoundState
    forms: Reformulations  # of the search's set, or of a set that it is a part of
    options: MethodOptions

    @staticmethod
    def of(search: BoundState, options: MethodOptions) -> "SearchContext":
        return SearchContext(
            search, Reformulations(search.recourse.rows, search.region, search.settings), options
        )

    @property
    def settings(self) -> Settings:
        return self.search.settings

    @property
    def is_whole(self) -> bool:
        return self.search.region is self.forms.region

    @property
    def vertices(self) -> Region:
        """Only a discrete set shares its forms with its parts, and that is its own list of vertices."""
        is_convex = Traits.CONVEX in self.search.recourse.traits
        return self.forms.vertices if self.is_whole and is_convex else self.search.region

    @cached_property
    def local(self) -> LocalSearch:
        return LocalSearch(self.search, self.search.region)

    @cached_property
    def on_vertices(self) -> LocalSearch:
        return self.local if self.vertices is self.search.region else LocalSearch(self.search, self.vertices)

    def update_bound(self, bound: Bound, step: str = "") -> None:
        """Report a bound that was derived from ``forms``, and so rests on whatever was assumed there."""
        if self.forms.is_assumed:
            bound = replace(bound, basis="assumed", evidence=None)
        elif isinstance(bound.evidence, TreeEvidence) and bound.basis == "numerical":
            bound = with_basis(bound, self.forms, is_whole=self.is_whole)
        self.search.update_bound(bound, step)
