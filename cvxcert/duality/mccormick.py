"""The worst case as one MILP. By duality it is

    max over z and m of   d(z) + m @ b(z)   subject to   m @ A(z) <= c(z).

Where ``low <= m[i] <= high`` is proved and ``z[k]`` is binary, McCormick's rows make ``w = m[i] * z[k]`` exact:
``low * z[k] <= w <= high * z[k]``, and ``low * (1 - z[k]) <= m[i] - w <= high * (1 - z[k])``.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxcert.checker.limits import OperationMeter
from cvxcert.checker.rational.affine import Unproved
from cvxcert.checker.rational.numbers import Number, to_rational
from cvxcert.checker.rules import Step, box
from cvxcert.checker.rules.elastic import LEVEL_ROW, elastic
from cvxcert.checker.tree.networks import require_whole
from cvxcert.duality.connected_cuts import CutNetwork, cut_network
from cvxcert.duality.presolve.dual_cuts import (
    add_dual_upper_bounds,
    add_network_dual_bounds,
    is_network,
    relax_equalities,
)
from cvxcert.duality.presolve.feasibility import network_weights
from cvxcert.duality.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.duality.single_level import SingleLevel, single_level
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, gather, power_of_two, sparse, stack, sum_by
from cvxcert.model.lp import ParametricLP
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope
from cvxcert.model.scaling import scaling_of
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import SOLVER_TOLERANCE

_MAGNIFIED = 64  # a violation is measured in this fraction of a row's unit, over a solver's tolerance
_MAX_STEPS = 8  # a price with more possible values gains nothing from being integer


@dataclass(frozen=True, eq=False)
class Origin:
    """What a certificate needs to know of a MILP.

    Its rows are those of the dual, those of the set, McCormick's, and last the cardinality cuts.
    """

    lp: ParametricLP  # whose dual it is
    whole: dict[int, Number]  # the exact steps of the dual variables, by row, signed so as to make a network
    products: tuple[Ints, Ints]  # the dual variable and the coordinate of each
    cuts: tuple[Ints, Ints]  # the dual variable and the side of the set of each cardinality cut
    before: tuple[Step, ...] = ()  # of a level test: the steps up to ``feasible``, which makes it elastic


@dataclass(frozen=True, eq=False)
class SingleLevelMilp:
    """Minus the worst case is the minimum of ``program``, over the coordinates, dual variables and products.

    It is the dual of the LP that ``rules`` lead to, whose rows and columns have the numbers ``rows`` and
    ``columns``. Arrays over the dual variables start with the constant.
    """

    program: Program
    units: Floats
    objective_unit: float
    polytope: Polytope
    steps: Floats  # where it is not 0, some optimal value of that dual variable is a whole multiple of it
    rules: tuple[Step, ...]
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    origin: Origin
    network: CutNetwork | None = None
    max_noise: float = 0.0  # of a level test: the most that may be put down to the rounding of a bound

    @property
    def duals(self) -> slice:
        """Where the dual variables stand in ``program``."""
        return slice(self.polytope.size, self.polytope.size + len(self.steps) - 1)

    @cached_property
    def ranges(self) -> tuple[Floats, Floats]:
        """The lower and the upper ends of the dual variables."""
        return np.append(1.0, self.program.lower[self.duals]), np.append(1.0, self.program.upper[self.duals])

    def bounds_with(self, z: tuple[Floats, Floats], low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The bounds of ``program``, with these for the coordinates and for the dual variables."""
        lower, upper, rest = self.program.lower, self.program.upper, self.duals.stop
        return np.r_[z[0], low[1:], lower[rest:]], np.r_[z[1], high[1:], upper[rest:]]


def has_binary_products(d: PresolvedLP) -> bool:
    """Whether only binaries multiply dual variables."""
    t = d.lp.tensor
    return bool(d.polytope.binary[t.coordinate[(t.row > 0) & (t.coordinate > 0)] - 1].all())


def unranged_sides(d: PresolvedLP) -> list[tuple[int, int]]:
    """``(row, sign)`` wherever a multiplier meets the scenario, and ``sign`` times it has no upper bound."""
    dual, t, rows = d.dual, d.dual.bilinear.tensor, list(d.rational.rows)
    return [
        (rows[i], sign)
        for i in np.unique(t.column[t.is_bilinear]).tolist()
        for sign, end in ((1, dual.upper[i]), (-1, dual.lower[i]))
        if math.isinf(end)
    ]


def single_level_milp(presolved: PresolvedLP) -> SingleLevelMilp | None:
    """The MILP, if only binaries multiply dual variables, and the rules prove a range for each of those.

    Rays of the dual are then 0 wherever the scenario stands, so either all scenarios are feasible or none is.
    """
    if not has_binary_products(presolved):
        return None
    boxed = add_network_dual_bounds(presolved)
    capped = add_dual_upper_bounds(boxed, capacities=True)
    if unranged_sides(capped):
        return None
    is_boxed = any(step.rule == "box" for step in boxed.steps[len(presolved.steps) :])
    whole = _dual_integrality_steps(presolved, capped) if is_boxed else {}
    is_ceiling = np.array(list(capped.rational.columns)) >= len(boxed.rational.column_names)
    milp = _assemble(capped, _interdiction_penalty_form(capped.dual, is_ceiling), whole)
    network = cut_network(presolved, milp.steps, capped.dual) if milp.steps.any() else None
    return replace(milp, network=network)


def farkas_milp(test: PresolvedLP) -> SingleLevelMilp | None:
    """The MILP for the largest violation of an LP without costs.

    A row that may be violated, at a price, has its dual variable bounded by that price. The fewer such rows,
    the tighter the relaxation, so at first only the rows that fail with all variables at 0 may be.
    """
    test = relax_equalities(test)
    lp = test.rational
    units = scaling_of(test.lp.tensor, test.polytope.magnitudes()).row
    natural = {i: to_rational(1 / float(unit)) for i, unit in zip(lp.rows, units, strict=True) if i}
    needy = [i for i in natural if i in lp.equalities or not test.domain.is_nonneg(lp.entry(i, 0))]
    choices = [[(i, natural[i]) for i in needy], list(natural.items())]
    if is_network(trial := test.restarted(elastic(lp, choices[0]))):
        by_node = dict(network_weights(trial))
        choices.insert(0, [(i, by_node.get(i, natural[i])) for i in needy])
    for weights in choices:
        if test.expired():
            break
        if milp := single_level_milp(test.restarted(elastic(lp, weights))):
            sizes = [float(weight / natural[i]) for i, weight in weights]
            needs = [float(weight * -test.domain.least_in_box(lp.entry(i, 0))) for i, weight in weights]
            # The level's row counts with at least its weight: a level near 0 is only known to an absolute tolerance.
            visible = [
                max(abs(need), float(weight) * (lp.row_names[i] == LEVEL_ROW))
                for need, (i, weight) in zip(needs, weights, strict=True)
            ]
            return replace(
                milp,
                objective_unit=min(sizes, default=1.0) / _MAGNIFIED,
                max_noise=SOLVER_TOLERANCE * min(filter(None, visible), default=min(sizes, default=1.0)),
                origin=replace(milp.origin, before=(*test.steps, Step("feasible", weights))),
            )
    return None


def _dual_integrality_steps(signed: PresolvedLP, capped: PresolvedLP) -> dict[int, Number]:
    """The signed step of each dual variable that the checker agrees to be a whole multiple of one."""
    steps: dict[int, Number] = {}
    for component in box.components(signed.rational):
        step = component.lattice()
        if step is not None and component.radius(signed.domain) <= _MAX_STEPS * step:
            own = {i: scale * step for i, scale in component.scales.items()}
            with suppress(Unproved):  # a ceiling may lower a price to a fraction
                require_whole(capped.rational, own, OperationMeter())
                steps |= own
    return steps


def _assemble(presolved: PresolvedLP, t: Tensor, exact_steps: dict[int, Number]) -> SingleLevelMilp:
    polytope, dual, lp = presolved.polytope, presolved.dual, presolved.rational
    steps = np.array([abs(float(exact_steps.get(i, 0))) for i in lp.rows])
    whole = single_level(dual, t, polytope)
    program, (product, multiplier, coordinate) = whole.program, whole.columns
    low, high = dual.lower[whole.multiplier], dual.upper[whole.multiplier]

    def envelope(chosen: Bools, sign: float, corner: Floats, at_one: bool) -> Sparse:
        """``sign * (w - corner * z)``, or ``sign * (w - multiplier + corner * (1 - z))``."""
        p = np.flatnonzero(chosen)
        columns = np.r_[product[p], coordinate[p], multiplier[p], 0 * p]
        values = np.r_[np.ones(len(p)), -corner[p], np.full(len(p), -1.0 * at_one), corner[p] * at_one]
        return sparse(np.tile(np.arange(len(p)), 4), columns, sign * values, (len(p), len(program.objective)))

    # McCormick's rows, on the sides that something pushes each product against.
    pushes = stack([sp.csr_array(-program.objective[None, :]), program.rows, -program.rows[program.equality]])
    up, down = (np.isin(product, pushes.indices[sign * pushes.data > 0]) for sign in (1, -1))
    envelopes = [envelope(up, -1, high, False), envelope(up, -1, low, True)]
    envelopes += [envelope(down, 1, low, False), envelope(down, 1, high, True)]
    cuts, factors = _cardinality_rlt_cuts(whole, polytope, low)
    program = program.with_rows(stack([*envelopes, cuts]))
    origin = Origin(presolved.lp, exact_steps, (whole.multiplier, coordinate), factors)

    reach = np.maximum(abs(dual.lower), abs(dual.upper))
    has_reach = np.isfinite(reach) & (reach > 0)
    natural = np.where(has_reach, power_of_two(np.minimum(reach, 1e300)), dual.units.multiplier)
    units = np.where(steps > 0, steps, np.minimum(natural, 64 * dual.units.multiplier))
    is_price = np.r_[np.zeros(polytope.size, bool), steps[1:] > 0, np.zeros(len(product), bool)]
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[product - 1], upper[product - 1] = np.minimum(low, 0), np.maximum(high, 0)
    program = replace(program, integer=program.integer | is_price, lower=lower, upper=upper)
    units, unit = whole.units(polytope, units), dual.units.objective
    rows, columns = tuple(lp.rows), tuple(lp.columns)
    return SingleLevelMilp(program, units, unit, polytope, steps, presolved.steps, rows, columns, origin)


def _cardinality_rlt_cuts(
    whole: SingleLevel, polytope: Polytope, low: Floats
) -> tuple[Sparse, tuple[Ints, Ints]]:
    """Each row ``sum(a * z) <= b`` with ``a > 0``, times each multiplier ``>= 0`` that meets several of its ``z``."""
    product, multiplier, coordinate = (columns[low >= 0] for columns in whole.columns)
    row, k, slope, constant, _ = polytope.sides
    is_packing = sum_by(row, (slope > 0) | (polytope.lower[k] < 0), len(constant)) == 0
    by_coordinate = sparse(k + 1, row, slope * is_packing[row], (polytope.size + 1, len(constant)))
    owner, entry = gather(by_coordinate, coordinate)
    pairs = multiplier[owner] * len(constant) + by_coordinate.indices[entry]
    keys, place = np.unique(pairs, return_inverse=True)
    column, side = np.divmod(keys, max(1, len(constant)))
    places = np.r_[place, np.arange(len(keys))], np.r_[product[owner], column]
    shape = len(keys), len(whole.program.objective)
    rows = sparse(*places, np.r_[by_coordinate.data[entry], constant[side]], shape)
    binds = sum_by(place, by_coordinate.data[entry], len(keys)) + constant[side] < 0
    return rows[binds], (column[binds] - polytope.size, side[binds])


def _interdiction_penalty_form(dual: DualProblem, is_ceiling: Bools) -> Tensor:
    """Remove the product from each capacity that a failure takes to 0, as in a minimum-cut model.

    Such a multiplier is free of charge once its binary is 1, and raising it only loosens the dual. So it
    can be written as a part that is paid for, plus its upper limit times the binary.
    """
    bilinear = dual.bilinear
    t, width = bilinear.tensor, bilinear.tensor.shape[1]
    in_objective, is_product = (t.row == 0) & (t.column > 0), t.is_bilinear
    resists = (t.row > 0) & (is_product | (bilinear.equality[t.row]) | ((t.value < 0) & ~is_ceiling[t.row]))
    is_switch = (
        (sum_by(t.column, is_product, width) == 1)
        & (sum_by(t.column, t.value * in_objective, width) == 0)
        & (sum_by(t.column, t.value * is_product, width) > 0)
        & (sum_by(t.column, resists, width) == 0)
        & (dual.lower == 0)
    )
    binary = sum_by(t.column, t.coordinate * is_product, width).astype(np.intp)
    loosens = is_switch[t.column] & (t.row > 0) & (t.value > 0)
    kept, added = t.where(~(is_switch[t.column] & is_product)), t.where(loosens)
    at_limit = added.row, 0, binary[added.column], added.value * dual.upper[added.column]
    return Tensor.joined([kept.entries, at_limit], t.shape)
