"""The views: which matrix a cut stands for.

With A the stored matrix, and D its absolute row sums without loops:

raw, adjacency          A
laplacian               D - A, without loops
normalized-adjacency    D^-½ A D^-½, without loops
normalized-laplacian    I - D^-½ A D^-½, with a zero row for a node of degree 0
gram                    AᵀA
covariance              CᵀC / (rows - 1), where C is A less the mean of its rows
"""

from enum import StrEnum


class View(StrEnum):
    """A value of --matrix. It is a string, with properties to ask in place of its name.

    >>> View("normalized-laplacian").spectrum_bounds
    (0.0, 2.0)
    """

    NORMALIZED_LAPLACIAN = "normalized-laplacian"
    LAPLACIAN = "laplacian"
    ADJACENCY = "adjacency"
    NORMALIZED_ADJACENCY = "normalized-adjacency"
    RAW = "raw"
    GRAM = "gram"
    COVARIANCE = "covariance"

    @property
    def undirected(self) -> bool:
        """Whether (u, v) and (v, u) are one edge of a graph."""
        return not (self is View.RAW or self.of_rows)

    @property
    def of_rows(self) -> bool:
        """Whether it is a sum over the rows of A, with a row and a column for each column of A."""
        return self in (View.GRAM, View.COVARIANCE)

    @property
    def centred(self) -> bool:
        """Whether the mean of the rows is taken from each."""
        return self is View.COVARIANCE

    @property
    def semidefinite(self) -> bool:
        """Whether it has no negative eigenvalue, whatever A is."""
        return self.laplacian or self.of_rows

    @property
    def laplacian(self) -> bool:
        """Whether the entries of A are negated, and the degrees give the diagonal."""
        return self in (View.LAPLACIAN, View.NORMALIZED_LAPLACIAN)

    @property
    def normalized(self) -> bool:
        """Whether it is scaled by D^-½ on both sides, which is not linear in the updates."""
        return self in (View.NORMALIZED_ADJACENCY, View.NORMALIZED_LAPLACIAN)

    @property
    def uses_degrees(self) -> bool:
        """Whether it depends on D. Such a view leaves out the loops of A."""
        return self.laplacian or self.normalized

    @property
    def spectrum_bounds(self) -> tuple[float, float] | None:
        """An interval that holds the eigenvalues for every graph, if there is one."""
        if not self.normalized:
            return None
        return (0.0, 2.0) if self.laplacian else (-1.0, 1.0)
