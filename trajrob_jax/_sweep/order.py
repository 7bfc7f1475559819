"""The order in which members are solved, which depends on their values and not on their places.

The members are cut into cells of neighbours, and a worker takes a cell at a time. It solves the
corners first, and then ever finer levels, so that most members lie between some that are solved.
Within a level it goes from neighbour to neighbour.
"""

import numpy as np

# A cell holds at most so many, which is about what the memory of a search has room for.
_LARGEST_CELL = 512
# Each worker gets so many cells, lest it wait for another; or the second, as few as that allows,
# if they then hold the third number of members. Each cell has its own corners to solve.
_CELLS, _FEW_CELLS, _WORTH_SHARING = 8, 2, 64
# Of a member with more numbers than this, only the first that vary count.
_MOST_AXES = 8


def positions_of(values: list[np.ndarray]) -> np.ndarray:
    """A row for each member: the ranks of its values, from 0 to 1, which have no units."""
    axes = [np.zeros(len(values[0]))]
    for leaf in values:
        columns = leaf.reshape(len(leaf), -1)
        for i in np.flatnonzero((columns != columns[0]).any(0))[: _MOST_AXES + 1 - len(axes)]:
            ranks = np.unique(columns[:, i], return_inverse=True)[1]
            axes.append(ranks / max(int(ranks.max()), 1))
    return np.stack(axes, axis=1)


def cells_of(positions: np.ndarray, indices: np.ndarray, workers: int) -> list[np.ndarray]:
    """They do not depend on timing, so a sweep gives the same digits every time."""
    is_large = len(indices) >= _WORTH_SHARING * _FEW_CELLS * workers
    each = max(_FEW_CELLS if is_large else _CELLS, -(-len(indices) // (_LARGEST_CELL * workers)))
    return _halved(positions, indices, min(each * workers, len(indices)))


def _halved(positions: np.ndarray, indices: np.ndarray, count: int) -> list[np.ndarray]:
    """So many equal cells, each time cut across the longest side."""
    if count <= 1:
        return [indices][:count]
    own = positions[indices]
    indices = indices[np.lexsort([*own.T, own[:, np.ptp(own, axis=0).argmax()]])]
    half, cut = count // 2, len(indices) * (count // 2) // count
    return _halved(positions, indices[:cut], half) + _halved(positions, indices[cut:], count - half)


def coarse_to_fine(positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Members are chosen farthest first, and a level has as many as all before it."""
    cell = cell[np.lexsort(positions[cell].T)]
    own = positions[cell]
    apart = np.square(own[:, None] - own).sum(2)
    chosen, nearest = [0], apart[0].copy()
    while len(chosen) < len(cell):
        nearest[chosen[-1]] = -1
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, apart[chosen[-1]])
    path = [0]
    while len(path) < len(cell):
        level = np.array(chosen[len(path) : 2 * len(path)])
        while len(level):
            path.append(level[apart[path[-1], level].argmin()])
            level = level[level != path[-1]]
    return cell[path]
