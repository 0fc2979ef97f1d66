"""Holding a taped function to finite differences, in rough directions."""

import firedrake as fd
import numpy as np
import pytest

from goed_fd._pde.derivatives.engines import engine_named
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.linalg.layout import Layout


def layout_of(spaces):
    return Layout({name: Layout(V) for name, V in spaces.items()} if isinstance(spaces, dict) else spaces)


def user_function(function, layout, engine=None):
    return UserFunction(function, layout, "the model", engine_named(engine), lambda: 0.1 * rough(layout, 2)[:, 0])


def run(function, layout, point):
    return user_function(function, layout).run(point)


def tape(function, layout, point, second_order=False, engine=None):
    weights = [np.ones((int(layout.comm.rank == 0), 1))] if second_order else None
    return user_function(function, layout, engine).tape(point, weights)


def as_list(forward):
    """Copies of the fields, at the moment that each is given, and the numbers."""

    def results(m):
        given = forward(m)
        given = [given] if isinstance(given, fd.Function | float) else given
        return [one.copy(deepcopy=True) if isinstance(one, fd.Function) else one for one in given]

    return results


def as_goal(forward):
    """A number that is curved in every result."""

    def goal(m):
        total = 0.0
        for one in as_list(forward)(m):
            for part in one.subfunctions if isinstance(one, fd.Function) else ():
                total += fd.assemble(fd.inner(part, part) * fd.dx)
            total += 0.0 if isinstance(one, fd.Function) else one**2
        return [total]

    return goal


def rough(layout, seed):
    return np.random.default_rng([seed, layout.comm.rank]).uniform(-1, 1, (layout.rows, 1))


def everywhere(comm, blocks, like):
    """The blocks of all results and ranks, in one array."""
    mine = [np.zeros(len(other)) if one is None else one[:, 0] for one, other in zip(blocks, like, strict=True)]
    return np.concatenate(comm.allgather(np.concatenate(mine)))


def assert_slopes(spaces, forward, tolerance=1e-6, **options):
    """Tangents match differences of each unknown by itself, and adjoints match tangents."""
    layout, function = layout_of(spaces), as_list(forward)
    comm, point = layout.comm, 1 + 0.2 * rough(layout, 0)[:, 0]
    taped = tape(function, layout, point, **options)
    weights = [np.random.default_rng(comm.rank).uniform(-1, 1, one.shape) for one in taped.results]
    gradient = taped.derivatives.adjoint(weights)
    for rows in layout.slices:
        direction = np.zeros((layout.rows, 1))
        direction[rows] = rough(layout, 1)[rows]
        ahead, behind = (run(function, layout, point + h * direction[:, 0]) for h in (1e-4, -1e-4))
        expected = (everywhere(comm, ahead, weights) - everywhere(comm, behind, weights)) / 2e-4
        slope = everywhere(comm, taped.derivatives.tangent(direction), weights)
        assert np.linalg.norm(slope - expected) <= tolerance * np.linalg.norm(expected) > 0
        forwards = everywhere(comm, weights, weights) @ slope
        assert comm.allreduce((gradient * direction).sum()) == pytest.approx(forwards, rel=1e-7)


def assert_curvature(spaces, forward, tolerance=1e-6, **options):
    """A Hessian action matches differences of the gradient."""
    layout, goal = layout_of(spaces), as_goal(forward)
    comm, point, direction = layout.comm, 1 + 0.2 * rough(layout, 0), rough(layout, 1)
    curved = tape(goal, layout, point[:, 0], second_order=True, **options).derivatives.hessian(direction)
    ahead, behind = (
        tape(goal, layout, (point + h * direction)[:, 0], **options).derivatives.adjoint(
            [np.ones((int(comm.rank == 0), 1))]
        )
        for h in (1e-4, -1e-4)
    )
    found, expected = (everywhere(comm, [one], [one]) for one in (curved, (ahead - behind) / 2e-4))
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected) > 0
