"""The figures in the manual's page on matrices from another code. It needs no Firedrake.

Usage: python3 benchmarks/matrices.py
"""

import time
import tracemalloc
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

import goed_fd as goed

GRID = (250, 400)  # These are the 100,000 unknowns.
CANDIDATES = 200


def measure_sizes() -> None:
    """The time and the memory that `from_matrices` takes for many unknowns."""
    random = np.random.default_rng(0)
    size = GRID[0] * GRID[1]
    jacobian = random.normal(size=(CANDIDATES, size))
    gradient = random.normal(size=size)
    sensors = goed.Sensors(np.arange(CANDIDATES), noise_std=1.0)
    # A correlation of neighbours is positive definite if it is below one half.
    along_axes = [sparse.diags([0.45, 1.0, 0.45], [-1, 0, 1], (cells, cells)) for cells in GRID]
    covariances: dict[str, Any] = {"Variances": np.ones(size), "Nine entries in a row": sparse.kron(*along_axes, "csr")}
    for name, covariance in covariances.items():
        tracemalloc.start()
        start = time.process_time()
        goed.from_matrices(sensors, jacobian, covariance, gradient=gradient)
        seconds = time.process_time() - start
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        print(f"{name}: {seconds:.1f} s, {peak / 1e6:.0f} MB")


def measure_ensembles(side: int = 25, length: float = 0.1, sensors: int = 10, repeats: int = 9) -> None:
    """What designs from an ensemble's covariance promise for the mean of a Matérn field, and what they deliver."""
    axis = np.linspace(0, 1, side)
    cells = np.array([(x, y) for x in axis for y in axis])
    distances = 3**0.5 * cdist(cells, cells) / length
    covariance = (1 + distances) * np.exp(-distances)
    root = np.linalg.cholesky(covariance)
    # Every third cell is a candidate, which reads the field there.
    candidates = goed.Sensors(cells[::3], noise_std=0.05)
    jacobian = np.eye(len(cells))[::3]
    gradient = np.full(len(cells), 1 / len(cells))

    truth = goed.from_matrices(candidates, jacobian, covariance, gradient=gradient)
    best = goed.place_sensors(truth, sensors, "exchange")
    print(f"The true covariance: {truth([]) ** 0.5:.3f} before, {best.std:.3f} after")
    random = np.random.default_rng(0)
    for members in (50, 500, 5000):
        results = []
        for _ in range(repeats):
            estimate = np.cov(root @ random.normal(size=(len(cells), members)))
            criterion = goed.from_matrices(candidates, jacobian, estimate, gradient=gradient)
            design = goed.place_sensors(criterion, sensors, "exchange")
            results.append((design.std, truth(design) ** 0.5))
        promised, delivered = np.median(results, axis=0)
        print(f"{members} members: {promised:.3f} promised, {delivered:.3f} delivered")


if __name__ == "__main__":
    measure_sizes()
    measure_ensembles()
