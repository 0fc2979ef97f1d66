"""A long series of readings as the few combinations of them that tell anything."""

import numpy as np


def compress(jacobian: np.ndarray, counts: np.ndarray, negligible: float) -> np.ndarray:
    """Rows of a whitened `jacobian`, of which each candidate has `counts`, as an array (candidates, rows of each, r).

    A sensor's rows may be rotated without changing what it tells. They become its singular combinations, less those
    whose squared length is `negligible`, which change no variance by more than that fraction. Zeros fill the rest.
    """
    if (counts == 1).all():
        return jacobian[:, None]
    kept = [_combinations(rows, negligible) for rows in np.split(jacobian, counts.cumsum()[:-1])]
    longest = max(len(rows) for rows in kept)
    stack = np.zeros((len(counts), max(longest, 1), jacobian.shape[1]))
    for candidate, rows in enumerate(kept):
        stack[candidate, : len(rows)] = rows
    return stack


def _combinations(rows: np.ndarray, negligible: float) -> np.ndarray:
    """One sensor's rows, rotated to be orthogonal, with the longest first."""
    count, rank = rows.shape
    if count > max(rank, 1):
        # The triangle of a QR factorisation is a rotation of the rows too, and has fewer.
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    if len(rows) <= 1:
        return rows
    _, vectors = np.linalg.eigh(rows @ rows.T)
    rotated = vectors.T[::-1] @ rows
    squares = np.square(rotated).sum(axis=1)
    # A sensor that tells little keeps its rows to the same relative accuracy, so that it can still be ranked.
    return rotated[squares > negligible * min(1.0, squares.max())]
