"""Phase unwrapping along a minimum spanning tree, so that the doubtful steps are taken last or never."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def unwrap(values: np.ndarray, period: float, reliable: np.ndarray) -> np.ndarray:
    """Add multiples of ``period`` so that neighbours are close. Paths keep to ``reliable`` voxels where they can."""
    flat, good = values.ravel().astype(float), reliable.ravel()
    index = np.arange(values.size).reshape(values.shape)
    start, end = (
        np.concatenate([np.delete(index, edge, axis).ravel() for axis in range(values.ndim)]) for edge in (-1, 0)
    )
    step = (flat[end] - flat[start]) / period
    # The constant keeps a step of zero from reading as a missing edge.
    cost = 1 + np.abs(step - np.rint(step)) + ~good[start] + ~good[end]
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((cost, (start, end)), (values.size,) * 2))
    root = int(good.argmax())
    parent = csgraph.breadth_first_order(tree, root, directed=False)[1]
    parent[root] = root
    turns = np.rint((flat[parent] - flat) / period)
    # Each pass doubles the stretch of the path to the root that has been summed.
    while (parent != root).any():
        turns, parent = turns + turns[parent], parent[parent]
    return (flat + period * turns).reshape(values.shape)
