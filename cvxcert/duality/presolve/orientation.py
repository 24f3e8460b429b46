"""The witness of the sign rule: which equalities can become inequalities, and in which direction."""

from collections import defaultdict
from functools import cache

from cvxcert.checker.rational.affine import Witness
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rules import sign

Choice = tuple[int, int]  # an equality, and 1 or -1


def orientations(lp: ExactLP, domain: Domain) -> Witness:
    """Orient as many equalities as can be, each with all those that it needs."""
    needs = _needs(lp, domain)
    needed_by: dict[Choice, list[Choice]] = defaultdict(list)
    for choice, needed in needs.items():
        for other in needed or ():
            needed_by[other].append(choice)
    chosen: dict[int, int] = {}
    impossible: set[Choice] = set()

    def rule_out(choices: list[Choice]) -> None:
        for choice in choices:
            if choice not in impossible:
                impossible.add(choice)
                choices += needed_by.get(choice, ())

    rule_out([choice for choice, needed in needs.items() if needed is None])
    # A row with a need of its own has one possible orientation, so those rows go first.
    for start in sorted(needs, key=lambda choice: (0 not in lp.rows[choice[0]], choice[0], -choice[1])):
        if start[0] in chosen or start in impossible:
            continue
        trial, queue = {start[0]: start[1]}, [start]
        for i, side in (other for choice in queue for other in needs[choice] or ()):
            tick()
            if i not in chosen and i not in trial:
                trial[i] = side
                queue.append((i, side))
            elif trial.get(i, side) != side:
                rule_out([start])
                break
        else:
            chosen.update(trial)
            rule_out([(i, -side) for i, side in trial.items()])
    return sorted(chosen.items())


def _needs(lp: ExactLP, domain: Domain) -> dict[Choice, list[Choice] | None]:
    """The orientations of other equalities that each choice needs; ``None`` if none would do."""
    of_inflow = cache(lambda j: sign.needs_of_inflow(lp, domain, j))

    def of_choice(i: int, side: int) -> list[Choice] | None:
        if (inflows := sign.inflows(lp, domain, i, side)) is None:
            return None
        needed = []
        for k, way in (need for j in inflows for need in of_inflow(j) if need[0] != i):
            if way == 0:
                return None
            needed.append((k, way))
        tick(len(needed))
        return needed

    return {(i, side): of_choice(i, side) for i in lp.equalities for side in (1, -1)}
