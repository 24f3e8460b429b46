"""The step of a certificate that leads from a continuous set to its vertex form."""

import numpy as np

from cvxcert.checker.limits import MeteredDomain, OperationMeter
from cvxcert.checker.rational.affine import Unproved
from cvxcert.checker.rational.numbers import Number
from cvxcert.checker.rules import Step
from cvxcert.checker.substitution import corners
from cvxcert.duality.evidence import Corners
from cvxcert.model.arrays import Ints
from cvxcert.model.region import Region
from cvxcert.uncertainty.vertices.binary_form import corner_witness


def corners_of(region: Region, vertices: Region) -> Corners | None:
    """The step that leads from ``region`` to its vertex form, if the checker accepts one."""
    joint, witness = region.joint, list[tuple[Number, ...]]()
    changed = [own is not block for own, block in zip(region.blocks, vertices.blocks, strict=True)]
    row_starts = np.cumsum([0, *(block.rows.shape[0] for block in region.blocks)]).tolist()
    # The step numbers what it adds by kind, and within each kind by block.
    coordinate_keys, row_keys, signs = [], [], []
    for place, (own, block) in enumerate(zip(region.blocks, vertices.blocks, strict=True)):
        start, size, height = int(region.starts[place]), block.size, block.rows.shape[0]
        signs += [-1.0 if changed[place] and own.is_point_list else 1.0] * height
        if not changed[place]:
            coordinate_keys += [start + 1 + k for k in range(size)]
            row_keys += [row_starts[place] + r for r in range(height)]
            continue
        items: list[tuple[Number, ...]] | None = None
        if own.is_point_list and own.free.all():
            items = [*((0, k + 1, 0, 1) for k in range(size)), (1, 1, 1, *range(1, size + 1))]
        elif not block.is_point_list:
            items = corner_witness(own)
        if items is None:
            return None
        witness += [_shifted(item, start, row_starts[place]) for item in items]
        partial = size - sum(item[0] == 0 for item in items)
        coordinate_keys += [-1] * (size - partial) + [-2] * partial
        row_keys += [-1] * (height - partial) + [-2] * partial
    try:
        corners(MeteredDomain.over(joint, OperationMeter()), witness)
    except Unproved:
        return None
    coordinates, rows = _numbered(coordinate_keys, joint.size + 1), _numbered(row_keys, row_starts[-1])
    return Corners(Step("corners", witness), coordinates, rows, np.array(signs))


def _shifted(item: tuple[Number, ...], start: int, first_row: int) -> tuple[Number, ...]:
    if item[0] == 1:
        return (*item[:3], *(k + start for k in item[3:]))
    return (0, item[1] + start, *item[2:]) if item[0] == 0 else (2, item[1] + start, item[2] + first_row)


def _numbered(keys: list[int], first_new: int) -> Ints:
    numbers = np.array(keys, np.intp)
    new = np.r_[np.flatnonzero(numbers == -1), np.flatnonzero(numbers == -2)]
    numbers[new] = first_new + np.arange(len(new))
    return numbers
