"""One decision tree for each node of the sphere, as flat arrays."""

from dataclasses import dataclass

import numpy as np

from berthsight.numerics.arrays import Array

LEAF = -1


@dataclass(frozen=True, eq=False)
class Trees:
    """Each tree says whether a signature, scaled and rolled to its node, was seen from within an edge of the node."""

    roots: Array
    """(nodes,) int32 index of each tree's first row."""
    bins: Array
    """(rows,) int16 the bin that a row tests, or LEAF."""
    thresholds_m: Array
    """(rows,) float32. At a leaf it is 1 for "in" and 0 for "out"."""
    children: Array
    """(rows, 2) int32 the later rows to go to if the bin is at most the threshold, and if it is more."""
    accuracy: Array
    """(nodes,) mean of the "in" and "out" recalls, on directions that the tree was not trained on."""

    @property
    def deepest_path(self) -> int:
        """The most bins that any tree reads before it answers."""
        rows, depth = self.roots[self.bins[self.roots] != LEAF], 0
        while len(rows):
            rows, depth = np.unique(self.children[rows]), depth + 1
            rows = rows[self.bins[rows] != LEAF]
        return depth

    def rules(self, node: int) -> list[str]:
        """A node's tree as indented lines."""
        return self._rules(int(self.roots[node]), "")

    def _rules(self, row: int, indent: str) -> list[str]:
        if self.bins[row] == LEAF:
            return [indent + ("in" if self.thresholds_m[row] else "out")]
        lines = []
        for relation, child in zip(("<=", ">"), self.children[row], strict=True):
            lines.append(f"{indent}bin {self.bins[row]} {relation} {self.thresholds_m[row]:.3g} m")
            lines += self._rules(int(child), indent + "  ")
        return lines
