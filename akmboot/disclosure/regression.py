"""Least squares of a value for each atom on dummies for some lines, however collinear they are."""

from functools import cached_property

import numpy as np

from akmboot.disclosure.atoms import Lines
from akmboot.errors import NumericalError
from akmboot.kernels.jit import Flags, Floats, Ints, kernel

_TOLERANCE, _ORTHOGONAL, _MOST_ITERATIONS, _SINGULAR = 1e-14, 1e-9, 100_000, 1e-11
_MOST_DENSE = 2_000
"""With so few atoms the lines can all but tell them apart. Iterations then crawl, and factoring is quick."""


class OnLines:
    """Regresses on the lines that are `among` these. Each dummy is scaled to unit length."""

    def __init__(self, lines: Lines, among: Flags) -> None:
        self._lines, self._among = lines, among
        self._scale = among / np.sqrt(np.maximum(np.diff(lines.atoms.indptr), 1))

    def coefficients(self, values: Floats) -> Floats:
        """Returns one for each line. They are zero for the lines that the fit does not need."""
        if len(values) > _MOST_DENSE:
            return np.asarray(self._scale * self._iterate(values))
        directions, lengths = self._span
        return np.asarray(self._scale * self._sums(directions @ (values @ directions / lengths**2)))

    def residuals(self, values: Floats) -> Floats:
        if len(values) > _MOST_DENSE:
            residuals = values - self._fitted(self._iterate(values))
        else:
            residuals = values - self._span[0] @ (values @ self._span[0])
        if np.abs(self._sums(residuals)).max() > _ORTHOGONAL * np.abs(values).max():
            raise NumericalError(
                "The disclosure rules could not check what follows from all tables together.", "Use fewer groupings."
            )
        return residuals

    @cached_property
    def _span(self) -> tuple[Floats, Floats]:
        """An orthonormal basis of what the dummies span, and their singular values."""
        chosen = np.flatnonzero(self._among)
        dummies = self._lines.atoms[chosen].toarray() * self._scale[chosen, None]
        triangle = np.asarray(np.linalg.qr(dummies, mode="r"))
        directions, lengths, _ = np.linalg.svd(triangle.T, full_matrices=False)
        is_real = lengths > _SINGULAR * lengths.max(initial=0)
        return directions[:, is_real], lengths[is_real]

    def _iterate(self, values: Floats) -> Floats:
        from scipy.sparse.linalg import LinearOperator, lsqr  # Slow to import, and needed only here.

        design = LinearOperator((len(values), len(self._scale)), self._fitted, self._sums, dtype=float)
        found = lsqr(design, values, atol=_TOLERANCE, btol=_TOLERANCE, conlim=0, iter_lim=_MOST_ITERATIONS)
        return np.asarray(found[0])

    def _fitted(self, coefficients: Floats) -> Floats:
        by_atom = np.empty(len(self._lines.of_atom))
        _add_lines(self._lines.of_atom, np.append(self._scale * coefficients, 0.0), by_atom)
        return by_atom

    def _sums(self, by_atom: Floats) -> Floats:
        by_line = np.zeros(len(self._scale) + 1)  # The last takes the atoms that a table leaves out.
        _sum_atoms(self._lines.of_atom, by_atom, by_line)
        return np.asarray(self._scale * by_line[:-1])


@kernel
def _add_lines(of_atom: Ints, by_line: Floats, out: Floats) -> None:
    for atom in range(len(out)):
        total = 0.0
        for line in of_atom[atom]:
            total += by_line[line]
        out[atom] = total


@kernel
def _sum_atoms(of_atom: Ints, by_atom: Floats, out: Floats) -> None:
    for atom in range(len(by_atom)):
        for line in of_atom[atom]:
            out[line] += by_atom[atom]
