"""The incidence matrix that the network models share."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike


def incidence_matrix(arcs: ArrayLike, nodes: int) -> sp.csr_array:
    """Nodes by arcs: 1 where an arc `(tail, head)` starts, and -1 where it ends."""
    tails, heads = np.asarray(arcs).T
    each_node = sp.eye_array(nodes, format="csc")
    return sp.csr_array(each_node[:, tails] - each_node[:, heads])
