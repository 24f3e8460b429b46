"""Synthetic lethality, after Pratapa et al. (2015): the sets of reactions without which a cell cannot grow.

Growth is the optimum of a flux balance LP, and a set is lethal if it leaves under 1 % of it. For a genome-scale
model, give the folder with the files of RamanLab/FastSL: `python -m examples.metabolic_knockouts FOLDER iNJ661`.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse as sp

import cvxcert as cc

FILES = {  # the model, and the reactions that are never removed
    "iNJ661": ("Mtu_iNJ661.mat", "eliList_mtu_INJ661.mat"),
    "iAF1260": ("Eco_iAF1260.mat", "eliList_eco_iAF1260.mat"),
    "STM": ("Sty_STM_v1.0.mat", "eliList_STy_STM_v1.0.mat"),
}


@dataclass(frozen=True, eq=False)
class Cell:
    reactions: np.ndarray  # names
    stoichiometry: sp.csr_array  # metabolites by reactions
    min_flux: np.ndarray
    max_flux: np.ndarray
    growth: np.ndarray  # the objective
    removable: np.ndarray


def read_cell(name: str, folder: Path) -> Cell:
    cobra, spared = (
        scipy.io.loadmat(Path(folder, file), squeeze_me=True, struct_as_record=False)[key]
        for file, key in zip(FILES[name], ("model", "eliList"), strict=True)
    )
    removable = ~np.isin(cobra.rxns, [*spared, "ATPM"])
    return Cell(cobra.rxns, sp.csr_array(cobra.S), 1.0 * cobra.lb, 1.0 * cobra.ub, 1.0 * cobra.c, removable)


def toy_cell() -> Cell:
    """Food becomes A. A becomes C at once or by way of B, and C becomes D, which the cell grows on."""
    reactions = np.array(["eat", "A>C", "A>B", "B>C", "C>D", "grow"])
    stoichiometry = [[1, -1, -1, 0, 0, 0], [0, 0, 1, -1, 0, 0], [0, 1, 0, 1, -1, 0], [0, 0, 0, 0, 1, -1]]
    limits, is_inner = np.array([10.0, 4, 100, 100, 100, 100]), ~np.isin(reactions, ["eat", "grow"])
    return Cell(reactions, sp.csr_array(stoichiometry), np.zeros(6), limits, np.eye(6)[-1], is_inner)


def model(cell: Cell, knockouts: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    gone, flux = cp.Parameter(len(cell.growth), name="gone"), cp.Variable(len(cell.growth), name="flux")
    constraints = [
        cell.stoichiometry @ flux == 0,
        flux >= cp.multiply(cell.min_flux, 1 - gone),
        flux <= cp.multiply(cell.max_flux, 1 - gone),
    ]
    problem = cp.Problem(cp.Maximize(cell.growth @ flux), constraints)
    return problem, cc.Binary(gone, at_most=knockouts, among=cell.removable)


def lethal_sets(cell: Cell, knockouts: int, **options: Any) -> Iterator[list[str]]:
    """The minimal lethal sets of up to so many reactions. The `options` go to `cvxcert.violations`."""
    problem, uncertainty = model(cell, knockouts)
    gone = problem.param_dict["gone"]
    (wild_type,) = cc.evaluate(problem, [{gone: 0}])
    for found in cc.violations(problem, uncertainty, 0.01 * wild_type, minimal=True, **options):
        yield cell.reactions[found.scenario[gone] > 0.5].tolist()


if __name__ == "__main__":
    for lethal in lethal_sets(read_cell(sys.argv[2], Path(sys.argv[1])) if sys.argv[2:] else toy_cell(), 2):
        print(*lethal)
