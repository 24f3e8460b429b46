"""A long scan begins with the worst scenario that a short local search finds."""

from unittest.mock import patch

import pytest

import cvxcert as cc
from cvxcert.engine.scheduler import leaving_out
from cvxcert.search.routes import enumeration
from examples import power_outages
from examples.grids import read_grid


def first_cutoff(*left_out):
    cutoffs, scan = [], enumeration.scan

    def noting(inner, region, cutoff, **options):
        cutoffs.append(cutoff())
        return scan(inner, region, cutoff, **options)

    question = power_outages.model(read_grid("pglib_opf_case24_ieee_rts"), outages=3)
    with patch.object(enumeration, "scan", noting), leaving_out(*left_out):
        assert cc.certify(*question, method="enumerate").bound == pytest.approx(309)
    return cutoffs[0]


def test_the_scan_begins_at_a_higher_cutoff():
    assert first_cutoff("head start") < first_cutoff() <= 309 + 1e-6
