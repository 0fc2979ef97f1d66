"""A prior covariance from another code, and the small problem to which it reduces.

Write the covariance as ``S K S``, with the unknowns' deviations S and their correlations K, so that their units do not
matter. The m readings and linear goals are the rows of A, of shape (m, n). With the thin QR factorisation
``(A S)ᵀ = Q R``, their covariance is ``Rᵀ (Qᵀ K Q) R``, and the matrix in brackets has at most m rows. So K is only
multiplied by Q, and never factorised. Forming ``A S K S Aᵀ`` would be simpler, but would square A's condition number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goed_fd._core.criteria.labelled import Matrix, dense, is_sparse

_PRINTED = 1e-5  # This is a unit in the sixth digit of an entry. Single precision is finer.
_SINGULAR = 1e-15  # An eigenvalue below this share of the largest is lost in rounding.
_LANCZOS_TOLERANCE = 1e-3  # It is a share of the largest eigenvalue, and takes some tens of products to reach.
_UNKNOWNS_AT_A_TIME = 4096  # Fewer would slow the QR factorisation down, and more would only take memory.


class Whitened(NamedTuple):
    """Linear functions of the unknowns, as functions of r independent standard normal numbers.

    `rows` has the shape (m, r). `directions`, of shape (n, r), is the change of the unknowns that goes with each of
    the numbers, in units of their deviations. It is ``None`` unless it was asked for.
    """

    rows: np.ndarray
    directions: np.ndarray | None


def require_symmetric(matrix: Matrix, name: str) -> None:
    """Refuse a matrix that is further from symmetric than printing makes it."""
    if abs(matrix - matrix.T).max() > _PRINTED * abs(matrix).max():
        raise ValueError(f"{name} is not symmetric. If that is only from rounding or differences, pass (A + A.T) / 2.")


def scaled(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """A new matrix, with each row and each column multiplied by its factor."""
    if is_sparse(matrix):
        return (matrix * factors[:, None] * factors).tocsr()
    result = matrix * factors
    result *= factors[:, None]
    return result


def _not_semi_definite(eigenvalue: float) -> ValueError:
    return ValueError(
        f"covariance is not positive semi-definite: its correlation matrix has an eigenvalue of {eigenvalue:.3g} or "
        "less. Check how it was made, give it with more digits, or set its negative eigenvalues to zero."
    )


class Covariance:
    """From a vector of n variances, or from a dense or a sparse matrix, which stays sparse.

    Attributes
    ----------
    std
        The unknowns' deviations.
    correlation
        Their correlation matrix, or ``None`` if they are independent.
    """

    def __init__(self, given: Matrix) -> None:
        variances = given if given.ndim == 1 else given.diagonal()
        if (variances < 0).any():
            raise ValueError(
                f"covariance is not positive semi-definite: unknown {variances.argmin()} has a negative variance."
            )
        if not variances.any():
            raise ValueError("covariance has only zeros on its diagonal, so the prior has no variance.")
        self.std = np.sqrt(variances)
        self.correlation = None
        entries = given.count_nonzero() if is_sparse(given) else np.count_nonzero(given)
        if entries == np.count_nonzero(variances):
            return

        # An unknown without variance needs some scale too, so that a covariance with another is refused.
        scale = np.where(variances > 0, self.std, self.std[variances > 0].min())
        correlation = scaled(given, 1 / scale)
        require_symmetric(correlation, "covariance")
        self.correlation = (correlation + correlation.T) / 2
        # The largest row sum bounds the eigenvalues. So rounding each entry moves none by more than the slack.
        self._norm = float(abs(self.correlation).sum(axis=1).max())
        self._slack = _PRINTED * self._norm
        lowest = self._lowest_of_sparse() if is_sparse(given) else self._lowest_of_dense()
        if lowest < -self._slack:
            raise _not_semi_definite(lowest)

    def _lowest_of_dense(self) -> float:
        """The lowest eigenvalue, or 0 if it is within the slack, which a Cholesky factorisation shows much sooner."""
        from scipy.linalg import cholesky

        shifted = np.array(self.correlation, order="F")
        shifted[np.diag_indices_from(shifted)] += self._slack
        try:
            cholesky(shifted, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            return float(np.linalg.eigvalsh(np.asarray(self.correlation))[0])
        return 0.0

    def _lowest_of_sparse(self) -> float:
        """An estimate of the lowest eigenvalue from above, by Lanczos's method, as a factor might fill the memory."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import eigsh

        # ARPACK's tolerance is relative to the eigenvalue that it seeks, so that is shifted away from zero.
        size = len(self.std)
        reflected = self._norm * eye_array(size) - self.correlation
        start = np.random.default_rng(0).standard_normal(size)
        (largest,) = eigsh(reflected, 1, which="LA", v0=start, tol=_LANCZOS_TOLERANCE, return_eigenvectors=False)
        return self._norm - float(largest)

    def _scaled_transpose(self, blocks: Sequence[Matrix], unknowns: slice) -> np.ndarray:
        """Some rows of ``(A S)ᵀ``, where A is the `blocks` one below the other. It is column-major, for LAPACK."""
        stacked = np.vstack([dense(block[:, unknowns]) for block in blocks])
        stacked *= self.std[unknowns]
        return np.asfortranarray(stacked.T)

    def _triangle(self, blocks: Sequence[Matrix]) -> np.ndarray:
        """R alone. It is updated with a few unknowns at a time, so that a sparse A is never dense as a whole."""
        count = sum(block.shape[0] for block in blocks)
        # Each step factorises the triangle again, which should be a small part of its work.
        step = max(_UNKNOWNS_AT_A_TIME, 4 * count)
        triangle = np.zeros((0, count))
        for first in range(0, len(self.std), step):
            part = self._scaled_transpose(blocks, slice(first, first + step))
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, part]), mode="r"))
        return triangle

    def whiten(self, blocks: Sequence[Matrix], with_directions: bool) -> Whitened:
        """The rows of some `blocks`, each of which has a column for each unknown."""
        if self.correlation is None and not with_directions:
            return Whitened(self._triangle(blocks).T, None)
        from scipy.linalg import qr

        transpose = self._scaled_transpose(blocks, slice(None))
        Q, R = qr(transpose, mode="economic", overwrite_a=True, check_finite=False)
        if self.correlation is None:
            return Whitened(R.T, Q)

        KQ = self.correlation @ Q
        values, vectors = np.linalg.eigh(Q.T @ KQ)
        if values[0] < -self._slack:
            raise _not_semi_definite(values[0])
        # Negative eigenvalues come from rounding, and so do the positive ones that are no larger.
        kept = values > max(-values[0], _SINGULAR * values[-1], 0.0)
        if not kept.any():
            raise ValueError("Under this covariance no reading has any variance. Check it, and the jacobian.")
        roots = np.sqrt(values[kept])
        rows = R.T @ (vectors[:, kept] * roots)
        directions = KQ @ (vectors[:, kept] / roots) if with_directions else None
        return Whitened(rows, directions)

    def squared_norm(self, hessian: Matrix) -> float:
        """``tr((H K)²)``, the squared Frobenius norm of the whitened Hessian, for a Hessian H in units of `std`."""
        product = hessian if self.correlation is None else hessian @ self.correlation
        return float((product * product.T).sum())
