"""The factored tape against pyadjoint's own actions, its fallback, and what it leaves untouched."""

import gc

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake import adjoint, dx
from firedrake.petsc import PETSc

import goed_fd as goed
from dense import Dense, function, whole
from goed_fd._pde.derivatives.assembled.linearise.assembly import assemble_matrix
from goed_fd._pde.derivatives.engines import engine_named
from goed_fd._pde.derivatives.goal import Expansion, goal_function
from goed_fd._pde.linalg import direct
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.sparse import values
from goed_fd._pde.support.parallel import total
from models import AFFINE, goal_of, points, poisson, square
from paper_problems import tracer


def test_hessian_matches_a_reduced_functional_and_has_third_order_remainders():
    case = tracer(12)
    (direction,), comm = case.prior.sample(1, seed=0), case.truth.comm
    goal = goal_function(case.goal, Layout(case.truth.function_space()), engine_named(), lambda: values(direction))
    ours = Expansion(goal, values(case.truth), second_order=True)
    curved = ours.curvature(values(direction)[:, None])[:, 0]
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        m = case.truth.copy(deepcopy=True)
        functional = adjoint.ReducedFunctional(case.goal(m), adjoint.Control(m))
        pyadjoint.pause_annotation()
        theirs = whole(functional.derivative()), whole(functional.hessian(direction))
    for mine, reference in zip((ours.gradient[:, 0], curved), theirs, strict=True):
        assert np.linalg.norm(np.concatenate(comm.allgather(mine)) - reference) < 1e-10 * np.linalg.norm(reference)

    slope, bend = total(comm, values(direction) @ np.column_stack([ours.gradient[:, 0], curved]))
    steps = 0.02 / 2.0 ** np.arange(4)
    moved = [case.goal(function(m.function_space(), whole(case.truth) + h * whole(direction))) for h in steps]
    remainders = abs(np.array(moved) - ours.value - steps * slope - steps**2 * bend / 2)
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(3, abs=0.1)


class Doubling(pyadjoint.Block):
    """A user's own block."""

    def twice(self, field):
        return fd.Function(field.function_space()).assign(2 * field)

    def evaluate_tlm_component(self, inputs, tlm_inputs, *_):
        return self.twice(tlm_inputs[0])

    def evaluate_adj_component(self, inputs, adj_inputs, *_):
        return self.twice(adj_inputs[0])

    def evaluate_hessian_component(self, inputs, hessian_inputs, *_):
        return self.twice(hessian_inputs[0])


def double(m):
    with pyadjoint.stop_annotating():
        result = fd.Function(m.function_space()).assign(2 * m)
    if pyadjoint.annotate_tape():
        block = Doubling()
        block.add_dependency(m)
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    return result


def test_an_unknown_block_falls_back_with_one_warning(recwarn):
    V, *_ = square(3)
    prior, sensors, found = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=1.0), goed.Sensors(points(V), 0.02), []
    for forward in (lambda m: poisson(V, double(m)), lambda m: poisson(V, 2 * m)):
        problem = goed.InverseProblem(forward, prior, sensors)
        found.append(goed.GqOptimal(problem, goal_of(forward), [1.0, 2.0])([0, 3]))
    assert found[0] == pytest.approx(found[1], rel=1e-9)
    named = [str(warning.message) for warning in recwarn if "Doubling" in str(warning.message)]
    assert len(set(named)) == 2  # one for the model and one for the goal


@pytest.fixture
def factorisations(monkeypatch):
    gc.collect()  # an earlier test's factors would serve an equal matrix
    made = []
    for kind in (direct.SweepSolver, direct.PetscSolver):
        monkeypatch.setattr(direct, kind.__name__, lambda *given, kind=kind: made.append(1) or kind(*given))
    return made


@pytest.mark.parametrize("name", ["list_of_copies", "reused_solver_in_time"])
def test_time_steps_and_goals_share_one_factorisation(name, factorisations):
    V, forward = AFFINE[name]()
    prior = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=1.0)
    factorisations.clear()
    problem = goed.InverseProblem(forward, prior, goed.Sensors(points(V), 0.02))
    goed.GqOptimal(problem, goal_of(forward), at=[1.0, 2.0])
    assert len(factorisations) == 1


@pytest.mark.parametrize(("change", "shared"), [(2e-16, True), (1e-11, False)], ids=["rounding", "a real change"])
def test_on_three_ranks_a_sum_in_another_order_is_the_same_matrix(change, shared):
    V, u, v = square()
    matrix = assemble_matrix((u * v + 0.02 * fd.inner(fd.grad(u), fd.grad(v))) * dx).mat
    other = matrix.copy()
    diagonal = other.getDiagonal()
    diagonal.array[:1] *= 1 + change
    other.setDiagonal(diagonal)
    first, second = (direct.factorise(V, one, singular=False) for one in (matrix, other))
    assert (first is second) == (shared and V.comm.size > 2)


@pytest.mark.parametrize("is_small", [False, True])
def test_a_matrix_that_the_user_iterates_on_is_factorised_only_if_it_is_small(is_small, factorisations, monkeypatch):
    if not is_small:
        monkeypatch.setattr("goed_fd._pde.derivatives.assembled.linearise.solvers._SMALL", 0)
    V, forward = AFFINE["multigrid"]()
    prior = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=1.0, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"})
    problem = goed.InverseProblem(forward, prior, goed.Sensors(points(V), 0.02))
    assert goed.AOptimal(problem)([1, 2]) == pytest.approx(Dense(problem).A([1, 2]), rel=1e-7)
    goed.GqOptimal(problem, goal_of(forward))
    assert len(factorisations) == is_small


def test_a_coefficient_changed_between_problems_is_seen_by_the_second():
    V, *_ = square()
    weight, prior, sensors = fd.Function(V).assign(1), goed.BiLaplacianPrior(V, 1, 1), goed.Sensors(points(V), 0.1)
    before = goed.InverseProblem(lambda m: poisson(V, weight * m), prior, sensors)
    eigenvalues = before.misfit_eigenpairs(2)[0]
    weight.assign(3)
    after = goed.InverseProblem(lambda m: poisson(V, weight * m), prior, sensors)
    assert after.misfit_eigenpairs(2)[0] == pytest.approx(9 * eigenvalues)


@pytest.mark.parametrize("annotating", [False, True])
def test_the_users_state_is_left_as_found(small, annotating):
    mesh = small.truth.function_space().mesh()

    def state():
        defaults = [
            dict(kind.DEFAULT_KSP_PARAMETERS) for kind in (fd.LinearVariationalSolver, fd.NonlinearVariationalSolver)
        ]
        tape, fields = pyadjoint.get_working_tape(), [whole(f).tolist() for f in (small.truth, mesh.coordinates)]
        return (
            tape,
            len(tape.get_blocks()),
            pyadjoint.annotate_tape(),
            mesh.tolerance,
            PETSc.Options().getAll(),
            defaults,
            fields,
        )

    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        functional = adjoint.ReducedFunctional(fd.assemble(small.truth**2 * dx), adjoint.Control(small.truth))
        gradient = whole(functional.derivative())
        if not annotating:
            pyadjoint.pause_annotation()
        before = state()
        prior = goed.BiLaplacianPrior.matern(small.truth.function_space(), 1.0, 0.5, small.truth)
        problem = goed.InverseProblem(small.forward, prior, small.sensors)
        design = goed.place_sensors(goed.GqOptimal(problem, small.goal, small.truth, method="spectral"), 2, "greedy")
        posterior = problem.posterior(design, problem.simulate(small.truth, design))
        (
            posterior.std(),
            posterior.sample(1),
            posterior.check_quadratic(small.goal, 3),
            goed.plot.design(design, small.truth),
        )
        with pytest.raises(ZeroDivisionError):
            goed.GqOptimal(problem, lambda m: 1 / 0)
        assert state() == before
        assert whole(functional.derivative()) == pytest.approx(gradient)


@pytest.mark.serial
@pytest.mark.parametrize("columns", [1, 4, 8, 21])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_sparse_product_of_any_width_matches_dense_algebra(columns, order):
    mesh = fd.UnitSquareMesh(3, 2, comm=fd.COMM_SELF)
    V, W = (fd.FunctionSpace(mesh, "CG", degree) for degree in (1, 2))
    oblong = assemble_matrix(fd.TrialFunction(V).dx(0) * fd.TestFunction(W) * fd.dx)
    for product in (oblong, oblong.T):
        entries = product.mat[:, :]
        block = np.array(np.random.default_rng(0).standard_normal((entries.shape[1], columns)), order=order)
        assert product @ block == pytest.approx(entries @ block, abs=1e-14)
