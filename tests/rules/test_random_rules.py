"""Every derivation keeps the optimum of a random LP in every scenario, infeasible and unbounded ones too."""

from itertools import pairwise

import numpy as np
import pytest

from cvxcert.duality.presolve.dual_cuts import (
    add_dual_cuts,
    add_dual_upper_bounds,
    add_network_dual_bounds,
    relax_equalities,
)
from cvxcert.duality.presolve.standard_form import to_standard_form
from tests.support.derivations import assert_same_optimum, derivation_of
from tests.support.random_cases import for_seeds, random_case


def assert_every_stage_keeps_the_optimum(case, first_stage=(), values=()):
    stages = [derivation_of(case.lp, case.uncertainty, first_stage)]
    for step in (to_standard_form, relax_equalities, add_dual_cuts):
        stages.append(step(stages[-1]))
    stages.append(add_dual_upper_bounds(add_network_dual_bounds(stages[2]), capacities=True))
    assert_same_optimum(stages[0], [b for a, b in pairwise(stages) if b is not a], values)


@pytest.mark.slow
@for_seeds(120)
def test_derivations_keep_the_optimum(seed):
    assert_every_stage_keeps_the_optimum(random_case(seed))


@pytest.mark.slow
@for_seeds(60)
def test_derivations_keep_the_optimum_at_any_first_stage(seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    first_stage = np.unique(rng.integers(1, len(case.lp.nonneg), 2))
    assert_every_stage_keeps_the_optimum(
        case, first_stage, rng.choice([-1, 0, 1, 1, 3, 20], len(first_stage))
    )
