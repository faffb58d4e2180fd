"""Linear interpolation from triangles or tetrahedra to the nodes of an even grid."""

from collections.abc import Iterator
from itertools import combinations
from math import prod

import numpy as np
from scipy import sparse, spatial

# How a cell with this many corners, in VTK's and Tecplot's order, parts into tetrahedra.
_TETRAHEDRA = {
    4: [(0, 1, 2, 3)],
    5: [(0, 1, 2, 4), (0, 2, 3, 4)],
    6: [(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)],
    8: [(0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)],
}
# Warped faces leave slivers between neighbours' tetrahedra, which must not pass for solids.
_OVERREACH = {2: 1e-6, 3: 0.05}
_BATCH = 500_000
_HOLE = 3.0  # a simplex this many times longer than those round it spans a hole


def split(cells: list[np.ndarray], dimensions: int) -> np.ndarray:
    """The cells' triangles or tetrahedra."""
    parts = [np.empty((0, dimensions + 1), np.intp)]
    for corners in cells:
        count = corners.shape[1]
        fan = [(0, k, k + 1) for k in range(1, count - 1)]
        pattern = fan if dimensions == 2 else _TETRAHEDRA.get(count, [])
        parts += [corners[:, list(simplex)] for simplex in pattern]
    return np.concatenate(parts)


def triangulate(points: np.ndarray) -> np.ndarray:
    """Delaunay's simplices for points without a mesh, less those that reach across a hole."""
    # Qhull is many times slower on points in perfect order, so it gets them slightly shaken.
    shake = 1e-9 * np.ptp(points) * np.sin(np.arange(points.size) ** 2.0).reshape(points.shape)
    simplices = spatial.Delaunay(points - points.mean(axis=0) + shake).simplices
    ends = simplices[:, list(combinations(range(simplices.shape[1]), 2))]
    lengths = np.linalg.norm(points[ends[..., 0]] - points[ends[..., 1]], axis=-1)
    longest = lengths.max(axis=1)
    # A point's own scale is that of the smallest simplex that it is a corner of.
    scale = np.full(len(points), np.inf)
    np.minimum.at(scale, simplices, longest[:, None])
    # Taking the coarsest of the neighbours keeps chance gaps between random points filled.
    around = scale.copy()
    np.maximum.at(around, simplices, scale[simplices].max(axis=1, keepdims=True))
    return simplices[longest <= _HOLE * around[simplices].max(axis=1)]


def weights(points: np.ndarray, simplices: np.ndarray, axes: list[np.ndarray]) -> sparse.csr_array:
    """The matrix from the points' values to the grid's. A node in no simplex has an empty row.

    `axes` and the points' coordinates are in the same order, slowest first.
    """
    shape, dimensions = tuple(map(len, axes)), len(axes)
    nodes = (points - [a[0] for a in axes]) / [a[1] - a[0] for a in axes]
    depth = np.full(prod(shape), -_OVERREACH[dimensions])
    corners = np.zeros((len(depth), dimensions + 1), np.int32)
    shares = np.zeros(corners.shape)
    for start in range(0, len(simplices), _BATCH):
        batch = simplices[start : start + _BATCH]
        for owner, node, share in _candidates(nodes[batch], shape):
            least = share.min(axis=1)
            np.maximum.at(depth, node, least)
            best = least >= depth[node]
            corners[node[best]], shares[node[best]] = batch[owner[best]], share[best]
    rows = np.arange(len(depth) + 1) * (dimensions + 1)
    matrix = sparse.csr_array((shares.ravel(), corners.ravel(), rows), (len(depth), len(points)))
    matrix.eliminate_zeros()
    return matrix


def _candidates(
    vertices: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For the nodes in each simplex's box: the simplex, the node, and its barycentric weights."""
    low = np.ceil(np.clip(vertices.min(axis=1) - 1e-6, 0, shape)).astype(np.intp)
    high = np.floor(np.clip(vertices.max(axis=1) + 1 + 1e-6, 0, shape)).astype(np.intp)
    kept = np.flatnonzero((high > low).all(axis=1))
    edges = vertices[kept, 1:] - vertices[kept, :1]
    has_volume = np.abs(np.linalg.det(edges)) > 1e-10 * np.abs(edges).max(axis=1).prod(axis=1)
    kept, inverse = kept[has_volume], np.linalg.inv(edges[has_volume])
    low, sizes = low[kept], (high - low)[kept]
    starts = np.concatenate([[0], np.cumsum(sizes.prod(axis=1))])
    for first in range(0, starts[-1], _BATCH):
        serial = np.arange(first, min(first + _BATCH, starts[-1]))
        owner = np.searchsorted(starts, serial, side="right") - 1
        rest, node = serial - starts[owner], low[owner]
        for axis in range(len(shape)):
            rest, step = np.divmod(rest, sizes[owner, axis])
            node[:, axis] += step
        share = np.einsum("ni,nij->nj", node - vertices[kept[owner], 0], inverse[owner])
        share = np.column_stack([1 - share.sum(axis=1), share])
        yield kept[owner], np.ravel_multi_index(tuple(node.T), shape), share
