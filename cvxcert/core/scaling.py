"""Natural units for an LP, so that solver tolerances mean the same thing in every row."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from cvxcert.core.arrays import Floats, max_by, power_of_two, sparse
from cvxcert.core.tensor import Tensor

_SMALLEST, _LARGEST = 1e-2, 1e6


@dataclass(frozen=True, eq=False)
class Scaling:
    """The typical size of each row, the objective first, and of each variable, the constant first."""

    row: Floats
    column: Floats

    @property
    def objective(self) -> float:
        return float(self.row[0])

    @property
    def multiplier(self) -> Floats:
        return np.asarray(self.row[0] / self.row)


def scaling_of(tensor: Tensor, magnitudes: Floats) -> Scaling:
    """Bring all entries near 1, by least squares on their logarithms (Curtis and Reid's scaling).

    ``magnitudes`` is the size of each coordinate, the constant first.
    """
    height, width, _ = tensor.shape
    sizes = abs(tensor.value) * magnitudes[tensor.coordinate]
    used = (sizes > 0) & ((tensor.row > 0) | (tensor.column > 0))
    keys, place = np.unique(tensor.row[used] * width + tensor.column[used], return_inverse=True)
    row, column = np.divmod(keys, width)
    sizes = max_by(place, sizes[used], len(keys))

    count = np.arange(len(keys))
    signs = np.r_[np.ones(len(keys)), -1.0 * (column > 0)]
    fit = sparse(np.r_[count, count], np.r_[row, height + column], signs, (len(keys), height + width))
    normal = fit.T @ fit + 1e-6 * sp.eye_array(height + width)
    jacobi = sp.diags_array(1 / normal.diagonal())
    logs, _ = cg(normal, fit.T @ np.log2(sizes), rtol=1e-4, maxiter=300, M=jacobi)
    rows, columns = np.split(np.exp2(np.round(np.clip(logs, -200, 200))), [height])

    # A few huge constants, such as 1e9 for "unlimited", must not push the others under the tolerances.
    scaled = sizes * columns[column] / rows[row]
    shrink = _lift(scaled[column == 0])
    rows, columns = rows / shrink, np.append(1.0, columns[1:] / shrink)
    rows[0] /= _lift(scaled[row == 0])
    return Scaling(rows, columns)


def _lift(sizes: Floats) -> float:
    """The factor that raises the smallest of ``sizes`` to a safe level, as far as the largest allows."""
    if not len(sizes):
        return 1.0
    return float(power_of_two(max(1.0, min(_SMALLEST / sizes.min(), _LARGEST / sizes.max()))))
