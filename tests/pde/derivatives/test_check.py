"""A wrong or missing derivative is refused by name, and a sound one passes."""

import gc
import math
from contextlib import suppress

import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, Function, assemble, conditional, dx, grad, inner
from mpi4py import MPI

import goed_fd as goed
from differences import as_goal, as_list, assert_curvature, layout_of, rough, run, tape, user_function
from goed_fd._pde.derivatives.assembled.factorisations import shared_factorisations
from goed_fd._pde.derivatives.assembled.linearise.solvers import Solver
from goed_fd._pde.derivatives.check import DerivativeCheck
from goed_fd._pde.linalg.multigrid import BlockMultigrid
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.support import sharing
from models import NONLINEAR, points, poisson, square

V, u, v = square(4)
R = fd.FunctionSpace(V.mesh(), "R", 0)
JOINT = {"field": V, "number": R}
DIFFUSION = u * v + inner(grad(u), grad(v))
HEAT = DIFFUSION * dx


def check(forward, spaces=V, second_order=False, scale=0.3):
    """Tape at one, and check along a direction that is mostly a shift."""
    layout = layout_of(spaces)
    function = user_function(as_list(forward), layout)
    taped = function.tape(np.ones(layout.rows), [np.ones((int(V.comm.rank == 0), 1))] if second_order else None)
    directions = {name: np.zeros(layout.rows) for name in layout.names}
    for name, rows in zip(layout.names, layout.slices, strict=True):
        directions[name][rows] = scale * (1 + 0.5 * rough(layout, 0)[rows, 0])

    def measure(blocks):
        mine = [0 * like if one is None else one for one, like in zip(blocks, taped.results, strict=True)]
        return np.concatenate(V.comm.allgather(np.concatenate(mine)))

    DerivativeCheck(function, taped, directions, measure).carry_out()
    return taped


def copied(m):
    copy = Function(m.function_space())
    copy.dat.data[:] = m.dat.data_ro
    return copy


def solved(m, a=HEAT, parameters=None, bounds=None, **options):
    state = Function(V)
    problem = fd.LinearVariationalProblem(a, m * v * dx, state, DirichletBC(V, 0, 1), **options)
    fd.LinearVariationalSolver(problem, solver_parameters=parameters).solve(bounds=bounds)
    return state


def limited(m):
    field = Function(fd.FunctionSpace(V.mesh(), "DG", 1)).interpolate(m)
    fd.VertexBasedLimiter(field.function_space()).apply(field)
    return field


def assembled_matrix(m):
    fd.solve(assemble(HEAT), state := Function(V), assemble(m * v * dx))
    return state


def paused(m):
    with fd.adjoint.stop_annotating():
        twice = Function(V).assign(2 * m)
    return Function(V).assign(m + twice)


def stale():
    k, state = Function(V), Function(V)
    problem = fd.LinearVariationalProblem(k * DIFFUSION * dx, v * dx, state, constant_jacobian=True)
    return k, state, fd.LinearVariationalSolver(problem)


def stale_matrix(m, kept=stale()):  # noqa: B008
    k, state, solver = kept
    k.assign(m)
    solver.solve()
    return state


def boundary_equation(m):
    state = Function(V)
    fd.solve(HEAT == m * v * dx, state, [fd.EquationBC(u * v * fd.ds(1) == m * v * fd.ds(1), state, 1)])
    return state


def newton_on_a_subfunction(m):
    w, (a, b) = Function(V * V), fd.TestFunctions(V * V)
    (first, second), lagged = fd.split(w), w.subfunctions[0]
    picard = inner(fd.TrialFunction(V * V), fd.TestFunction(V * V)) * dx
    fd.solve(((first - m) * a + (second - lagged**2) * b) * dx == 0, w, J=picard)
    return w


def damped(m):
    state, one_step = Function(V), {"snes_max_it": 1, "snes_convergence_test": "skip", "snes_linesearch_damping": 0.5}
    fd.solve((state + state**3 - m) * v * dx == 0, state, solver_parameters=one_step)
    return state


GAUGE = fd.PointEvaluator(V.mesh(), [(0.3, 0.3)])
BOUNDS = Function(V), Function(V).assign(1)
REFUSED = {
    "limiter": (limited, "slope limiter VertexBasedLimiter"),
    "restrict": (lambda m: solved(m, restrict=True), "restrict=True"),
    "bounds": (lambda m: solved(m, parameters={"snes_type": "vinewtonrsls"}, bounds=BOUNDS), "bounds="),
    "matrix": (assembled_matrix, r"solve\(A, u, b\)"),
    "stale": (stale_matrix, "constant_jacobian"),
    "lumped in m": (
        lambda m: solved(m, m * DIFFUSION * dx, {"ksp_type": "preonly", "pc_type": "jacobi"}),
        "preonly.*jacobi",
    ),
    "data": (lambda m: Function(V).assign(m + copied(m)), r"50%.*\.dat\.data"),
    "only data": (copied, r"does not depend on m.*\.dat\.data"),
    "float": (lambda m: Function(V).assign(float(assemble(m * dx)) * m), r"float\("),
    "math": (lambda m: math.exp(assemble(m * dx)) * assemble(m * dx), "numpy.log"),
    "array": (lambda m: np.sum([assemble(m * dx), 1.0]), "numpy.sum"),
    "point": (lambda m: Function(V).assign(m * float(GAUGE.evaluate(m)[0])), "PointEvaluator"),
    "equation": (boundary_equation, "EquationBC"),
    "subfunction": (newton_on_a_subfunction, r"subfunction of its own solution.*split\(w\)"),
    "damped": (damped, "fixed number of iterations.*undamped"),
    "paused": (paused, "stop_annotating"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_taped_is_named_with_its_line_and_nothing_else(name):
    with pytest.raises(goed.ModelError, match=REFUSED[name][1]) as caught:
        check(REFUSED[name][0])
    assert "test_check.py:" in str(caught.value)
    words = (
        "limiter",
        "restrict",
        "bounds",
        "solve(A",
        "constant_jac",
        "preonly",
        ".dat.",
        "float(",
        "math",
        "stop_ann",
        "numpy.sum",
        "PointEval",
        "EquationBC",
        "subfunction of",
        "undamped",
    )
    assert sum(word in str(caught.value) for word in words) == 1


def test_a_krylov_method_that_is_cut_short_is_named():
    three_steps = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3, "ksp_convergence_test": "skip"}
    with pytest.raises(goed.SolveError, match="fixed amount of work.*has to converge"):
        check(lambda m: solved(m, parameters=three_steps))


def test_what_cannot_be_taped_may_serve_data_that_do_not_depend_on_m():
    assert check(lambda m: Function(V).interpolate(m * assembled_matrix(1.0) + limited(BOUNDS[1]))).affine


def test_a_constant_matrix_that_is_renewed_passes():
    k, state, solver = stale()

    def forward(m):
        k.assign(m)
        solver.invalidate_jacobian()
        solver.solve()
        return state

    assert check(forward).affine is False


def test_a_function_that_does_not_react_is_caught():
    def forward(m):
        field = Function(V).assign(m)
        field.dat.data[:] = 1.0
        return field

    with pytest.raises(goed.ModelError, match="100%"):
        check(forward)


@pytest.mark.parametrize("second_order", [False, True])
def test_a_small_part_cannot_hide_behind_a_large_one(second_order):
    def goal(number):
        return lambda m: assemble((m.field**3 + 1e-5 * number(m.number)) * dx)

    for leaky in (lambda n: fd.Constant(float(n)), lambda n: n + fd.Constant(float(n))):
        with pytest.raises(goed.ModelError, match=r"with respect to number.*float\("):
            check(goal(leaky), JOINT, second_order)
    assert check(goal(lambda n: n), JOINT, second_order).unused == []
    assert check(goal(lambda n: 1.0), JOINT, second_order).unused == ["number"]


def test_sound_parts_share_their_runs():
    calls = []

    def goal(m):
        calls.append(1)
        return assemble(m.field**3 * m.number * dx)

    check(goal, JOINT, second_order=True)
    assert len(calls) == 4  # the tape, a long step that shows it is no quadratic, and a short step each way


def test_a_quadratic_goal_is_settled_by_two_long_steps():
    calls = []

    def goal(m):
        calls.append(1)
        return assemble((m**2 + m) * dx)

    check(goal, second_order=True)
    assert len(calls) == 3


def test_a_small_reading_cannot_hide_behind_a_large_one():
    with pytest.raises(goed.ModelError, match=r"one of its readings.*\.dat\.data"):
        check(lambda m: [m, 1e-6 * assemble(copied(m) * dx)])


def test_a_small_curvature_cannot_hide_behind_the_slope():
    with pytest.raises(goed.ModelError, match="second derivative"):
        check(lambda m: assemble((m + (copied(m) - 1) ** 2) * dx), second_order=True, scale=1e-4)


LEVEL = 1 + 0.6 * (fd.SpatialCoordinate(V.mesh())[0] - 0.47)
JUMPS = {
    "conditional": lambda m: assemble(conditional(m > LEVEL, m, 0) * dx(degree=2)),
    "sign": lambda m: assemble((m + fd.sign(m - LEVEL)) * dx(degree=2)),
    "quotient": lambda m: assemble((m + (m - LEVEL) / abs(m - LEVEL)) * dx(degree=2)),
    "float": lambda m: (mean := assemble(m * dx)) + (1.0 if float(mean) > 1.2 else 0.0),
    "branch": lambda m: (mean := assemble(m * dx)) + (1.0 if mean > 1.2 else 0.0),
    "flat branch": lambda m: mean if (mean := assemble(m * dx)) < 1.2 else 0.0,
    "np.sign": lambda m: (mean := assemble(m * dx)) + np.sign(mean - 1.2),
    "NumPy's number first": lambda m: (mean := assemble(m * dx)) + (1.0 if np.float64(1.2) < mean else 0.0),
    "round": lambda m: (mean := assemble(m * dx)) + round(mean + 0.3),
}
KINKS = {
    "abs": lambda m: assemble(abs(m - LEVEL) * dx(degree=2)),
    "max_value": lambda m: assemble(fd.max_value(m, LEVEL) * dx(degree=2)),
    "conditional": lambda m: assemble(conditional(m > LEVEL, m - LEVEL, 0) * dx(degree=2)),
    "number": lambda m: abs(assemble(m * dx) - 1.1),
    "Python's min": lambda m: min(assemble(m * dx), 1.1),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_that_the_prior_crosses_is_refused(name):
    with pytest.raises(goed.ModelError, match="jump.*test_check.py.*Smooth"):
        check(JUMPS[name])
    check(JUMPS[name], scale=1e-5)


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_has_a_first_derivative_and_no_second(name):
    assert not check(KINKS[name]).affine
    with pytest.raises(goed.ModelError, match="no second derivative.*GlOptimal"):
        check(KINKS[name], second_order=True)


@pytest.mark.parametrize("second_order", [False, True])
def test_a_jump_that_no_hook_can_see_is_found_where_the_tape_is_affine(second_order):
    with pytest.raises(goed.ModelError, match="misses.*a jump, or a part that is off the tape"):
        check(lambda m: (mean := assemble(m * dx)) + math.copysign(1, mean - 1.2), second_order=second_order)


@pytest.mark.parametrize("side", [1, -1])
def test_a_goal_that_is_quadratic_only_in_part_is_not_called_so(side):
    assert check(lambda m: assemble((m + side * m**2) * dx), second_order=True).is_its_expansion
    for start in (0.3, 30.0):
        cubic = lambda m, start=start: assemble((m + fd.max_value(side * (m - 1) - start, 0) ** 3) * dx)  # noqa: E731
        assert not check(cubic, second_order=True).is_its_expansion


def test_a_power_of_two_assembled_numbers():
    assert_curvature(V, lambda m: assemble((1 + m**2) * dx) ** assemble(m * dx))


def test_a_continuous_slope_passes_and_an_infinite_curvature_does_not():
    check(lambda m: assemble(fd.max_value(m - LEVEL, 0) ** 2 * dx(degree=2)), second_order=True)
    with pytest.raises(goed.ModelError, match="no second derivative.*GlOptimal"):
        check(lambda m: assemble(fd.max_value(m - LEVEL, 0) ** 1.5 * dx(degree=2)), second_order=True)


def speed_at_rest(m):
    flow = Function(V).assign(m - 1)
    speed = Function(V).interpolate(fd.sqrt(flow * flow))
    return poisson(V, m + speed)


@pytest.mark.parametrize("use", ["checked", "unchecked", "gradient", "curvature"])
def test_a_derivative_that_is_not_finite_is_traced_to_its_line(use):
    prior, sensors = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=1.0), goed.Sensors(points(V), 0.1)
    line = speed_at_rest.__code__.co_firstlineno + 2
    with pytest.raises((goed.ModelError, goed.SolveError), match=rf"no finite derivative.*test_check\.py:{line}\b"):
        if use in ("checked", "unchecked"):
            problem = goed.InverseProblem(speed_at_rest, prior, sensors, at=prior.mean, check=use == "checked")
            goed.AOptimal(problem)([0])
        else:
            criterion = goed.GlOptimal if use == "gradient" else goed.GqOptimal
            criterion(goed.InverseProblem(lambda m: m, prior, sensors), lambda m: assemble(speed_at_rest(m) * dx))([0])


def test_a_far_probes_own_error_does_not_escape():
    def guarded(m):
        if abs(np.concatenate(V.comm.allgather(m.dat.data_ro)) - 1).max() > 1e-3:
            raise AssertionError("out of range")
        return assemble(m**3 * dx)

    assert check(guarded, second_order=True).affine is False


@pytest.mark.parametrize("extra", [{}, {"ksp_error_if_not_converged": None}])
def test_a_failed_solve_is_a_solve_error_and_spoils_no_later_one(extra):
    state, k, layout = Function(V), Function(V), layout_of(V)
    parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, **extra}
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(k * DIFFUSION * dx, v * dx, state), solver_parameters=parameters
    )

    def forward(m):
        k.assign(m)
        solver.solve()
        return [state]

    with pytest.raises(goed.SolveError):
        run(forward, layout, np.full(layout.rows, np.nan))
    assert run(forward, layout, np.full(layout.rows, 2.0))[0] == pytest.approx(0.5)


def test_a_users_solver_keeps_its_own_preconditioner():
    k, state, solver = stale()
    k.assign(2)
    with shared_factorisations():
        solver.solve()
    assert solver.snes.ksp.pc.getType() == "lu"
    state.assign(0)
    solver.solve()
    assert assemble(state * dx) == pytest.approx(0.5)


def test_a_tiny_permeability_is_not_singular():
    W = fd.FunctionSpace(V.mesh(), "RT", 1) * fd.FunctionSpace(V.mesh(), "DG", 0)
    (q, p), (r, s), k, found = fd.TrialFunctions(W), fd.TestFunctions(W), fd.Constant(1.0), []

    def forward(m):
        fd.solve((inner(q, r) / k - p * fd.div(r) + fd.div(q) * s) * dx == k * m * s * dx, w := Function(W))
        return w.sub(1)

    for permeability in (1.0, 1e-19):
        k.assign(permeability)
        problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 1, 1), goed.Sensors(points(V)[:2], 0.01))
        found.append(goed.DOptimal(problem)([0, 1]))
    assert found[1] == pytest.approx(found[0], rel=1e-8)


def test_nothing_is_shared_with_a_freed_communicator():
    built = []
    for _ in range(2):
        comm = MPI.COMM_WORLD.Dup()
        built.append(sharing.once(comm, "key", type("Thing", (), {})))
        comm.Free()
    assert built[0] is not built[1]


def test_beyond_the_allowance_matrices_are_made_again(monkeypatch):
    spaces, forward = NONLINEAR["reaction_in_time"]()
    layout, growth = layout_of(spaces), []
    for gigabytes in (1e-5, 10):
        monkeypatch.setenv("GOED_MEMORY_GB", str(gigabytes / V.comm.size))  # it is for each rank, and the sum is tested
        gc.collect()  # an earlier tape's factors would serve an equal matrix
        taped = tape(as_list(forward), layout, np.ones(layout.rows))
        kept = sharing.held()
        del taped
        growth.append(V.comm.allreduce(kept - sharing.held()))
    assert growth[0] < growth[1] / 3
    monkeypatch.setenv("GOED_MEMORY_GB", "1e-5")
    assert_curvature(spaces, forward)


def test_hessian_batches_are_wider_where_each_has_to_factorise_again(monkeypatch):
    spaces, forward = NONLINEAR["reaction_in_time"]()
    layout, widths = layout_of(spaces), []
    monkeypatch.setattr("goed_fd._pde.derivatives.assembled.engine._BATCH_BYTES", 1)
    for room in (0.0, np.inf):
        monkeypatch.setattr("goed_fd._pde.derivatives.assembled.engine._room", lambda _, room=room: room)
        widths.append(tape(as_goal(forward), layout, np.ones(layout.rows), second_order=True).hessian_width)
    assert widths[0] > widths[1] == 8


def test_inputs_are_what_was_read_and_not_written():
    factor, weight, work = fd.Constant(2.0), Function(V).assign(3), Function(V)
    inputs = check(lambda m: poisson(V, work.assign(factor * weight) * m)).inputs
    assert {id(one) for one in inputs} == {id(factor), id(weight)}


@pytest.mark.parametrize("columns", [1, 19])
def test_multigrid_on_blocks_matches_the_factors(columns, monkeypatch):
    monkeypatch.setattr("goed_fd._pde.derivatives.assembled.linearise.solvers._SMALL", 0)
    W, a, b = square(24)
    form, bcs = (1e-30 * inner(grad(a), grad(b))) * dx, [DirichletBC(W, 0, 1)]
    block = np.asfortranarray(np.random.default_rng(0).standard_normal((layout_of(W).rows, columns)))
    block[:, 1:2] = 0.0
    solve, by_kernel = BlockMultigrid.solve, []
    monkeypatch.setattr(BlockMultigrid, "solve", lambda *given: by_kernel.append(solve(*given)) or by_kernel[-1])
    multigrid = SolverOptions({"ksp_type": "cg", "pc_type": "gamg"})
    found, expected = (Solver(form, options, bcs).solve(block) for options in (multigrid, SolverOptions()))
    assert found == pytest.approx(expected, abs=1e22)
    assert [one is not None for one in by_kernel] == [True] * (columns > 1 and W.comm.size == 1)


@pytest.mark.parametrize("limits", [(0.85, 9.0), (-9.0, 1.15)])
def test_a_clip_off_the_tape_is_not_affine_on_either_side(limits):
    def forward(m):
        clipped = fd.Function(V).assign(m)
        clipped.dat.data[:] = clipped.dat.data_ro.clip(*limits)
        return clipped

    with pytest.raises(goed.ModelError, match="not affine"):
        goed.InverseProblem(forward, goed.ScalarPrior(V.mesh(), 1.0, 0.1), goed.Sensors([(0.3, 0.4)], 0.1))


def test_a_failure_that_the_model_catches_is_left_to_it():
    def forward(m):
        state, test = fd.Function(V).assign(m), fd.TestFunction(V)
        with suppress(fd.ConvergenceError):
            fd.solve((state**3 - 8 * m) * test * dx == 0, state, solver_parameters={"snes_max_it": 2})
        return state

    with pytest.raises(goed.ModelError, match="last iterate"):
        goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 1, 1, 1.0), goed.Sensors([(0.3, 0.4)], 0.1), at=1.0)


def test_one_rank_alone_may_work_on_an_assembled_number():
    def goal(m):
        for _ in range(40):
            total = assemble(m * m * dx)
            assert V.comm.rank or total / 2 > 0
        return total

    assert check(goal).derivatives.steps
