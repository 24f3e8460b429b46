"""Scan the neighbours of each new worst scenario out of turn, so that the cutoff rises early."""

import math
from dataclasses import replace

from cvxcert.core.arrays import Ints
from cvxcert.scenarios.scanning.batch import BatchResult
from cvxcert.scenarios.scanning.listing import Listing, Piece

_MAX_SHARE = 0.1  # of the scenarios that are left: those out of turn come again in their turn
_MAX_NEIGHBOURS = 65_536


class LookAhead:
    """Scenarios out of turn are counted at once, which shows the pace. As many later ones are then not counted."""

    def __init__(self, listing: Listing) -> None:
        self._listing, self._worst = listing, -math.inf
        self._unexplored: Ints | None = None
        self._pieces, self._owed, self._out_of_turn = 0, 0, 0
        self._early: set[int] = set()  # the numbers of the pieces out of turn
        self._uncounted: dict[int, int] = {}  # by the number of the piece

    def take(self, size: int) -> Piece | None:
        listing, piece = self._listing, None
        allowed = min(_MAX_SHARE * listing.surely_left - self._out_of_turn, _MAX_NEIGHBOURS)
        if self._unexplored is not None and allowed > 0:
            neighbours, self._unexplored = listing.neighbours(self._unexplored, allowed), None
            if len(neighbours):
                piece = Piece.of(neighbours)
                self._early.add(self._pieces)
                self._owed, self._out_of_turn = self._owed + len(piece), self._out_of_turn + len(piece)
        if piece is None and (piece := listing.take(size)) is not None and self._owed:
            # Spread over all that is left, so that no batch seems slow.
            share = -(-self._owed * len(piece) // (len(piece) + listing.surely_left))
            self._uncounted[self._pieces], self._owed = share, self._owed - share
        self._pieces += piece is not None
        return piece

    def noted(self, number: int, result: BatchResult) -> BatchResult:
        """Take note of what is closed of a piece, and return that as it is to be counted."""
        if result.values.max(initial=-math.inf) > self._worst:
            self._worst, self._unexplored = result.values.max(), result.flipped[result.values.argmax()]
        count = result.count - self._uncounted.pop(number, 0)
        if count < 0:
            self._uncounted[number], count = -count, 0
        repaired = max(0, result.repaired - (result.count - count))
        # The neighbours of the worst scenario are the hardest of all.
        is_learning = result.is_learning or number in self._early
        return replace(result, count=count, repaired=repaired, is_learning=is_learning)
