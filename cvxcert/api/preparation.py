"""What a search starts from, with tolerances that follow the scale of the objective."""

from dataclasses import replace

import numpy as np

from cvxcert.api.instance import Instance
from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats
from cvxcert.model.inner import InnerProblem
from cvxcert.model.scaling import objective_unit
from cvxcert.questions.design.mixed import mixed_stages
from cvxcert.questions.design.problem import TwoStage
from cvxcert.recourse.integer import recourse_of
from cvxcert.recourse.protocol import Recourse
from cvxcert.recourse.state import BoundState


def scaled_recourse(
    problem: InnerProblem, magnitudes: Floats, settings: Settings, threshold: float | None
) -> tuple[Recourse, Settings]:
    """Its solver, and the settings in its objective's unit. A small threshold shows that small values matter."""
    inner = recourse_of(problem, magnitudes)
    unit = float(np.clip(1000 * abs(threshold), inner.unit / 1000, inner.unit)) if threshold else inner.unit
    inner.settings = replace(settings, unit=unit)
    return inner, inner.settings


def search_of(instance: Instance, settings: Settings, threshold: float | None) -> BoundState:
    """A search for the worst case. The threshold is in the user's sense."""
    sign, region = instance.model.sign, instance.region
    inner, settings = scaled_recourse(instance.inner, region.joint.entry_magnitudes(), settings, threshold)
    return BoundState(inner, region, settings, None if threshold is None else sign * threshold, sign=sign)


def stages_of(instance: Instance, settings: Settings, *, needs_lp: bool = True) -> TwoStage:
    if not (needs_lp or instance.inner.is_lp):
        unit = recourse_of(instance.inner, instance.region.joint.entry_magnitudes()).unit
        return mixed_stages(
            instance.inner, instance.region, instance.protection, replace(settings, unit=unit)
        )
    stages = TwoStage(instance.lp, instance.inner.integer, instance.region, instance.protection, settings)
    unit = objective_unit(instance.lp.tensor, instance.region.joint.entry_magnitudes(), stages.units)
    return replace(stages, settings=replace(settings, unit=unit))
