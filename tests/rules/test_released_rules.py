"""Stored certificates replay the rules by name, so what the released ones return must never change.

released.json.gz holds random inputs, and what release 5adc4fd returned for them. Never write it again.
"""

import gzip
import hashlib
import json
from fractions import Fraction
from pathlib import Path

from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rules import RULES
from cvxcert.checker.rules.ranges import PASSES, multiplier_ranges

RELEASED = {"pivot", "slack", "nonneg", "split", "separate", "drop", "sign", "box", "ceiling", "least"}


def stored(part):
    return json.loads(gzip.decompress(Path(__file__).with_name("released.json.gz").read_bytes()))[part]


def number(text):
    return Fraction(text) if "/" in text else int(text)


def affine(pairs):
    return {k: number(value) for k, value in pairs}


def domain_of(lower, upper, rows, equality):
    return Domain(list(map(number, lower)), list(map(number, upper)), list(map(affine, rows)), equality)


def lp_of(height, width, entries, equalities, nonneg, first_stage):
    lp = ExactLP.blank([f"r{i}" for i in range(height)], [f"y{j}" for j in range(width)])
    for i, j, f in entries:
        lp.put(i, j, affine(f))
    lp.equalities, lp.nonneg, lp.first_stage = set(equalities), set(nonneg), set(first_stage)
    return lp


def digest(lp, domain):
    """Of the LP in its order of insertion, and of the ranges of its dual variables."""
    tables = [
        [
            (i, [(j, [(k, str(value)) for k, value in f.items()]) for j, f in line.items()])
            for i, line in table
        ]
        for table in (lp.rows.items(), lp.columns.items())
    ]
    marks = [sorted(marked) for marked in (lp.equalities, lp.nonneg, lp.first_stage)]
    ranges = [
        [(i, str(low), str(high)) for i, (low, high) in multiplier_ranges(lp, domain, passes).items()]
        for passes in (0, PASSES)
    ]
    content = json.dumps([tables, lp.row_names, lp.column_names, marks, ranges])
    return hashlib.sha256(content.encode()).hexdigest()[:12]


def test_bounds_over_a_set_are_as_released():
    for described, functions in stored("least"):
        domain = domain_of(*described)
        for f, least, is_nonneg in functions:
            assert (domain.least(affine(f)), domain.is_nonneg(affine(f))) == (number(least), is_nonneg)


def test_rules_and_ranges_are_as_released():
    replayed = set()
    for described, start, steps in stored("rules"):
        domain, lp = domain_of(*described), lp_of(*start)
        for rule, witness, expected in steps:
            lp = RULES[rule](lp, domain, [tuple(map(number, item)) for item in witness])
            assert digest(lp, domain) == expected, rule
            replayed.add(rule)
    assert replayed == RELEASED
