"""The exact MILP: with proved ranges for the multipliers, their products with binaries are linear."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Sparse, gather, power_of_two, sparse, stack, sum_by
from cvxcert.core.program import Program
from cvxcert.core.region import Polytope
from cvxcert.core.tensor import Tensor
from cvxcert.presolve.dual_cuts import add_dual_upper_bounds, add_network_dual_bounds
from cvxcert.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.rules import box
from cvxcert.scenarios.enumeration import counts_of
from cvxcert.search.bounds.single_level import SingleStage, single_stage
from cvxcert.solvers import highs, round_to_feasible, solve_in_units
from cvxcert.solvers.settings import Settings, Solution, SolveOptions

_MAX_STEPS = 8  # a price with more possible values gains nothing from being integer
_MAX_RANGE_LPS = 1_000
_MAX_EXCLUSIONS = 50


@dataclass(frozen=True, eq=False)
class Milp:
    """Its variables are the coordinates, the multipliers, and then the products."""

    program: Program
    units: Floats
    objective_unit: float
    polytope: Polytope
    is_cut_model: bool  # for whole prices, the best counted failures are whole without being asked

    def without(self, z: Floats, chosen: Bools) -> "Milp":
        """Exclude the points that agree with ``z`` on the binaries ``chosen``."""
        row = np.zeros(self.program.rows.shape[1])
        row[: len(z) + 1] = self.polytope.no_good_cut(z, chosen)
        return replace(self, program=self.program.with_rows(sp.csr_array(row[None, :])))


def exact_milp(signed: PresolvedLP, settings: Settings) -> Milp | None:
    """The MILP whose optimum is the worst case, if every multiplier of a binary has a proved range.

    Rays of the dual are then 0 wherever the scenario stands, so either all scenarios are feasible or none is.
    """
    if settings.expired():
        return None
    boxed = add_network_dual_bounds(signed)
    d = add_dual_upper_bounds(boxed, capacities=True)
    if settings.expired():
        return None
    t, polytope = d.dual.bilinear.tensor, d.polytope
    is_product = t.is_bilinear
    if not polytope.binary[t.coordinate[is_product] - 1].all():
        return None
    dual = _with_solved_ranges(d.dual, np.isin(np.arange(t.shape[1]), t.column[is_product]), settings)
    if dual is None:
        return None
    steps = _dual_integrality_steps(signed, d) if boxed is not signed else np.zeros(t.shape[1])
    is_ceiling = np.array(list(d.rational.columns)) >= len(boxed.rational.column_names)
    return _assemble(dual, _interdiction_penalty_form(dual, is_ceiling), steps, polytope)


def _with_solved_ranges(dual: DualProblem, needed: Bools, settings: Settings) -> DualProblem | None:
    """Bound the remaining multipliers by LPs over the rows of the dual that are free of the scenario."""
    lower, upper, bilinear = dual.lower.copy(), dual.upper.copy(), dual.bilinear
    missing = [
        (i, sign)
        for sign, side in ((-1.0, upper), (1.0, lower))
        for i in np.flatnonzero(needed & np.isinf(side))
    ]
    if not missing or len(missing) > _MAX_RANGE_LPS:
        return None if missing else dual
    t, units = bilinear.tensor, dual.units.multiplier
    plain = ~t.varying_rows() & (np.arange(t.shape[0]) > 0)
    program = Program.free(
        np.zeros(t.shape[1]), t.at(np.zeros(t.shape[2] - 1))[plain], bilinear.equality[plain]
    )
    solver = highs.load(
        replace(program, lower=lower[1:], upper=upper[1:]).in_units(units[1:])[0], {"presolve": "off"}
    )
    for i, sign in missing:
        least = highs.least_of_column(solver, int(i) - 1, sign)
        if np.isinf(least) or settings.expired():
            return None
        (lower if sign > 0 else upper)[i] = sign * (least - 1e-7 * max(1.0, abs(least))) * units[i]
    return replace(dual, lower=lower, upper=upper)


def _dual_integrality_steps(signed: PresolvedLP, capped: PresolvedLP) -> Floats:
    """The step of each multiplier that the box rule proves to be a whole multiple of one, else 0."""
    steps = dict.fromkeys(capped.rational.rows, 0.0)
    ceilings = {i: value for step in capped.steps[-1:] if step.rule == "ceiling" for i, value in step.witness}
    for component in box.components(signed.rational):
        step = component.lattice()
        if step is None or component.radius(signed.domain) > _MAX_STEPS * step:
            continue
        own = {i: max(scale, -scale) * step for i, scale in component.scales.items()}
        if all(ceilings.get(i, 0) % size == 0 for i, size in own.items()):  # a ceiling may lower a price
            steps |= {i: float(size) for i, size in own.items()}
    return np.array(list(steps.values()))


def _assemble(dual: DualProblem, t: Tensor, steps: Floats, polytope: Polytope) -> Milp:
    whole = single_stage(dual, t, polytope)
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
    program = program.with_rows(stack([*envelopes, _cardinality_rlt_cuts(whole, polytope, low)]))

    reach = np.maximum(abs(dual.lower), abs(dual.upper))
    natural = np.where(
        np.isfinite(reach) & (reach > 0), power_of_two(np.minimum(reach, 1e300)), dual.units.multiplier
    )
    units = np.where(steps > 0, steps, np.minimum(natural, 64 * dual.units.multiplier))
    is_price = np.r_[np.zeros(polytope.size, bool), steps[1:] > 0, np.zeros(len(product), bool)]
    program = replace(program, integer=program.integer | is_price)
    is_cut_model = bool(steps.any() and (steps[whole.multiplier] > 0).all() and counts_of(polytope)[1])
    return Milp(program, whole.units(polytope, units), dual.units.objective, polytope, is_cut_model)


def _cardinality_rlt_cuts(whole: SingleStage, polytope: Polytope, low: Floats) -> Sparse:
    """Each row ``sum(a * z) <= b`` with ``a > 0``, times each multiplier ``>= 0`` that meets several of its ``z``."""
    product, multiplier, coordinate = (columns[low >= 0] for columns in whole.columns)
    row, k, slope, constant, _ = polytope.sides
    is_packing = sum_by(row, (slope > 0) | (polytope.lower[k] < 0), len(constant)) == 0
    by_coordinate = sparse(k + 1, row, slope * is_packing[row], (polytope.size + 1, len(constant)))
    owner, entry = gather(by_coordinate, coordinate)
    keys, place = np.unique(
        multiplier[owner] * len(constant) + by_coordinate.indices[entry], return_inverse=True
    )
    column, side = np.divmod(keys, max(1, len(constant)))
    rows = sparse(
        np.r_[place, np.arange(len(keys))],
        np.r_[product[owner], column],
        np.r_[by_coordinate.data[entry], constant[side]],
        (len(keys), len(whole.program.objective)),
    )
    return rows[sum_by(place, by_coordinate.data[entry], len(keys)) + constant[side] < 0]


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
    return Tensor.of(
        np.r_[kept.row, added.row],
        np.r_[kept.column, 0 * added.row],
        np.r_[kept.coordinate, binary[added.column]],
        np.r_[kept.value, added.value * dual.upper[added.column]],
        t.shape,
    )


def maximise(
    milp: Milp,
    floor: Callable[[], float],
    confirm: Callable[[Floats, float], bool],
    hints: SolveOptions,
    settings: Settings,
) -> float:
    """Bound the MILP's maximum, ignoring all at or below ``floor()``.

    ``confirm(z, bound)`` solves the scenario found, and says whether the answer stands. If not, the MILP
    gained from its tolerances there; that scenario's value is now known, so it is excluded.
    """
    size, bound = milp.polytope.size, np.inf

    def solve(program: Program, cutoff: float) -> Solution:
        how = replace(hints, cutoff=cutoff, lean=bool(milp.program.integer[size:].any()))
        return solve_in_units(program, milp.units, milp.objective_unit, settings, how)

    for attempt in range(_MAX_EXCLUSIONS):
        # Branching on the prices alone is a relaxation, so it is always a bound, and it is far quicker.
        on_prices = milp.is_cut_model and attempt == 0
        branched = milp.program.integer & ((np.arange(len(milp.units)) >= size) | (not on_prices))
        found = solve(replace(milp.program, integer=branched), -floor())
        # An excluded scenario is at most the floor, but may well be above all that are left.
        bound, values = min(bound, max(-found.bound, floor()) if attempt else -found.bound), found.values
        if -found.objective <= floor():
            break
        if values is not None and on_prices and (abs(values - np.round(values))[:size] > 1e-6).any():
            prices = np.round(values / milp.units) * milp.units
            lower, upper = (
                np.where(branched, prices, side) for side in (milp.program.lower, milp.program.upper)
            )
            values = solve(replace(milp.program, lower=lower, upper=upper), np.inf).values
        if values is None:
            break
        polytope, z = milp.polytope, round_to_feasible(milp.polytope, values[:size])
        if (z is not None and (confirm(z, bound) or not polytope.is_discrete)) or found.status != "optimal":
            break
        milp = milp.without(np.round(values[:size]), polytope.binary & (polytope.visible | (z is None)))
    return float(bound)
