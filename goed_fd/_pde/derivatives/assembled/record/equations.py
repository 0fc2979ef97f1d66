"""Recording solves and projections, as what the solver did and not only the equation that it was given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from goed_fd._pde.derivatives.assembled import internals
from goed_fd._pde.derivatives.assembled.internals import Projector, Setup, VariationalSolver
from goed_fd._pde.derivatives.assembled.record.assignments import Boundary, apply_condition, traced
from goed_fd._pde.derivatives.assembled.record.checkpoints import Checkpoint
from goed_fd._pde.derivatives.assembled.record.operations import Refusal, Solve
from goed_fd._pde.derivatives.assembled.record.tape import Tape
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.linalg.sparse import Sparse
from goed_fd._pde.support.expressions import terminals
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Form, Space

_TIGHT_TOLERANCE = 1e-7  # A solve that is asked for this much is not worth the symbolic test of whether it is exact.
_USE_A_FORM = "Write solve(a == L, u, bcs), or reuse a LinearVariationalSolver."
_UNCONVERGED = ("the last iterate of a solve that did not converge", "Let it converge, or solve again.")
_CUT_SHORT = "A nonlinear solve stops after a fixed number of iterations. Let it converge, or take one undamped step."
_KEPT_MATRIX = "constant_jacobian=True keeps a matrix whose coefficients may have changed since. Drop it."
_VIEW = (
    "a nonlinear solve whose equation holds a subfunction of its own solution",
    "Newton's method took that for a known coefficient. Write split(w) in the form, not w.subfunctions or w.sub(i).",
)
_STALE = (
    "constant_jacobian=True on a matrix that depends on m",
    "Later calls would keep the first matrix. Drop it, or call solver.invalidate_jacobian() once m is assigned.",
)


@dataclass
class _Facts:
    """What one call of the user's function has shown about a solver. Its forms are examined once."""

    setup: Setup | None = None
    is_examined: bool = False
    linear: bool = False
    holds_a_view: bool = False
    settled: bool = False
    own_jacobian: bool | None = None
    is_renewed: bool = False
    """Whether the solver's matrix was assembled during this call, or is yet to be."""
    matrix_checkpoint: Checkpoint | None = None


def _facts(tape: Tape, solver: VariationalSolver) -> _Facts:
    return tape.notes(solver).setdefault("facts", _Facts())


def _has_own_jacobian(facts: _Facts, problem: fd.NonlinearVariationalProblem) -> bool:
    """Whether the Jacobian is plainly the residual's derivative."""
    if facts.own_jacobian is None:
        given = expand_derivatives(problem.J)
        true = expand_derivatives(fd.derivative(problem.F, problem.u))
        are_forms = isinstance(given, ufl.Form) and isinstance(true, ufl.Form)
        facts.own_jacobian = are_forms and given.signature() == true.signature() and terminals(given) == terminals(true)
    return facts.own_jacobian


def _one_step_is_enough(facts: _Facts, problem: fd.NonlinearVariationalProblem) -> bool:
    """Whether one exact Newton step solves the problem, as it does if the residual is affine in the solution."""
    return problem.u not in expand_derivatives(problem.J).coefficients() and _has_own_jacobian(facts, problem)


def _holds_a_view(tape: Tape, problem: fd.NonlinearVariationalProblem) -> bool:
    """Whether the equation reads the solution's storage through another Function, as through a subfunction."""
    others = [one for one in tape.terminals(problem.F) if one is not problem.u]
    return any(internals.overlap(one, problem.u) for one in others)


def _takes_one_full_step(snes: PETSc.SNES, parameters: dict) -> bool:
    if snes.getType() == "newtonls" and snes.max_it == 1:
        return float(parameters.get("snes_linesearch_damping", 1)) == 1
    return snes.getType() == "ksponly"


def _obstacle(problem: fd.NonlinearVariationalProblem, bounds: object) -> tuple[str, str] | None:
    """What keeps us from differentiating a solve, if anything does, and the cure."""
    if bounds is not None:
        return "bounds= in a solve", "A variational inequality has no derivative. Use a smooth penalty term instead."
    if problem.restrict:
        return "restrict=True on a solver object", "Leave it out: the solution is the same."
    if isinstance(problem.J, fd.MatrixBase) or isinstance(problem.Jp, fd.MatrixBase):
        return "a solve with an assembled matrix, as in solve(A, u, b) or a LinearSolver", _USE_A_FORM
    if any(not isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        return "an EquationBC", "Impose the condition weakly, as a boundary integral."
    if any(isinstance(form, internals.TensorBase) for form in (problem.F, problem.J)):
        return "a solve with Slate tensors", "Solve the UFL form, with firedrake.SCPC or firedrake.HybridizationPC."
    return None


def renew(tape: Tape, perform: Callable, solver: VariationalSolver, *_: object, **__: object) -> None:
    """A solver is made, or told to assemble its matrix again."""
    perform()
    facts = _facts(tape, solver)
    facts.is_renewed = True
    facts.matrix_checkpoint = None


def _matrix_checkpoint(tape: Tape, facts: _Facts, jacobian: Form, checkpoint: Checkpoint) -> Checkpoint | None:
    """The values with which a solver's constant matrix was assembled, unless they are those of an earlier m."""
    if facts.matrix_checkpoint is None:
        if not facts.is_renewed:
            if tape.needs(jacobian):
                return None
            tape.note_suspect(_KEPT_MATRIX)
        facts.matrix_checkpoint = checkpoint
    return facts.matrix_checkpoint


def _options(setup: Setup, ksp: PETSc.KSP, one_step: bool) -> SolverOptions:
    """How the linear systems of a solve that has just ended were solved."""
    options = SolverOptions(
        setup.parameters,
        setup.nullspace,
        setup.transpose_nullspace,
        setup.near_nullspace,
        setup.appctx,
        setup.problem.form_compiler_parameters,
    )
    is_inverse = options.direct and setup.problem.Jp is None and ksp.getType() == "preonly"
    options.fixed = one_step and _stops_by_count(ksp) and not is_inverse
    return options


def _note_suspects(tape: Tape, setup: Setup, snes: PETSc.SNES, options: SolverOptions, one_step: bool) -> None:
    """Note the settings of a solve that may explain a wrong derivative."""
    if options.fixed and "gamg" in options.parameters.values() and not setup.constant_jacobian:
        tape.note_suspect(
            "One GAMG cycle is another map each time that it is set up. Pass constant_jacobian=True, or use CG."
        )
    if setup.has_callbacks:
        tape.note_suspect("What a solver's callbacks change is not taped. Put it in the form.")
    if not one_step and snes.reason == PETSc.SNES.ConvergedReason.CONVERGED_ITS:
        tape.note_suspect(_CUT_SHORT)


def _tolerance(
    facts: _Facts, problem: fd.NonlinearVariationalProblem, snes: PETSc.SNES, options: SolverOptions, one_step: bool
) -> float:
    """The relative residual that a solve may have left."""
    if one_step:
        return 0.0 if options.direct else options.rtol
    if snes.rtol > _TIGHT_TOLERANCE and options.direct and _one_step_is_enough(facts, problem):
        return 0.0  # However loose the request, the first Newton step has solved it.
    return snes.rtol


def solve(tape: Tape, perform: Callable, solver: VariationalSolver, bounds: object = None) -> object:
    """``solver.solve()``, which is also where ``solve(...)`` ends up."""
    facts = _facts(tape, solver)
    if facts.setup is None:
        facts.setup = internals.setup_of(solver)
    setup = facts.setup
    problem = setup.problem
    obstacle = _obstacle(problem, bounds)
    if obstacle is not None:
        return _refuse(tape, perform, problem, obstacle)
    one_step = _takes_one_full_step(solver.snes, setup.parameters)
    keeps_guess = not (setup.pre_apply_bcs or problem.is_linear)
    if not facts.is_examined:
        facts.linear = internals.is_linear(problem)
        facts.holds_a_view = _holds_a_view(tape, problem)
        facts.settled = facts.linear or not one_step or _one_step_is_enough(facts, problem)
        facts.is_examined = True
    if facts.holds_a_view and not one_step:
        return _refuse(tape, perform, problem, _VIEW)
    if facts.holds_a_view and not keeps_guess:
        # The solver is about to apply these, and the view will show it.
        for bc in problem.bcs:
            apply_condition(tape, partial(bc.apply, problem.u), bc, problem.u)

    boundary = Boundary.of(tape, problem.u.function_space(), problem.bcs)
    lifted = boundary.lift(tape, problem.bcs)
    residual = traced(tape, problem.F)
    matrices = [form for form in (problem.J, problem.Jp) if form is not None]
    checkpoint = tape.checkpoint(problem.u, residual, *matrices)
    matrix_checkpoint = checkpoint
    settled = facts.settled
    if setup.constant_jacobian and one_step:
        assembled_with = _matrix_checkpoint(tape, facts, problem.J, checkpoint)
        if assembled_with is None:
            return _refuse(tape, perform, problem, _STALE)
        matrix_checkpoint = assembled_with
        is_outdated = any(checkpoint[terminal] != assembled_with[terminal] for terminal in tape.terminals(problem.J))
        if anywhere(tape.comm, is_outdated):
            settled = False

    try:
        result = perform()
    except (fd.ConvergenceError, PETSc.Error):
        # The user may catch the error, and go on from the last iterate.
        _refuse(tape, lambda: None, problem, _UNCONVERGED)
        raise

    options = _options(setup, solver.snes.ksp, one_step)
    _note_suspects(tape, setup, solver.snes, options, one_step)
    tolerance = _tolerance(facts, problem, solver.snes, options, one_step)
    needs: list[int | None] = [*tape.needs(residual, but=problem.u)]
    # A converged solution depends on the residual alone. Any other depends on the matrices and on the guess too.
    stops_early = not settled or options.fixed
    if stops_early:
        needs += [matrix_checkpoint[terminal].variable for form in matrices for terminal in tape.terminals(form)]
    if stops_early or options.nullspace is not None:  # The guess's part in a null space is left as it was.
        needs.append(checkpoint[problem.u].variable)
    needs.append(lifted)
    operation = Solve(
        residual=residual,
        jacobian=problem.J,
        preconditioner=problem.Jp,
        state=problem.u,
        bcs=list(problem.bcs),
        options=options,
        checkpoint=checkpoint,
        matrix_checkpoint=matrix_checkpoint,
        fixed=boundary.fixed,
        lifted=lifted,
        linear=facts.linear,
        settled=settled,
        keeps_guess=keeps_guess,
        own_jacobian=facts.linear or options.direct or _has_own_jacobian(facts, problem),
        tolerance=tolerance,
        needs=[variable for variable in needs if variable is not None],
    )
    _finish(tape, operation)
    return result


def _stops_by_count(ksp: PETSc.KSP) -> bool:
    return ksp.getType() == "preonly" or ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS


def _finish(tape: Tape, operation: Solve) -> None:
    """Add a solve that has ended to the tape, with its solution."""
    tape.write(operation.state, tape.add(operation, tape.size(operation.state)))
    if operation.needs:
        operation.solution = tape.saved(operation.state).values


def _refuse(tape: Tape, perform: Callable, problem: fd.NonlinearVariationalProblem, why: tuple[str, str]) -> object:
    """Perform a solve that we cannot differentiate. Its solution holds a refusal, if it depends on m."""
    values = [internals.boundary_value(bc) for bc in problem.dirichlet_bcs()]
    equations = [internals.boundary_equation(bc) for bc in problem.bcs if not isinstance(bc, fd.DirichletBC)]
    needs = tape.needs(problem.F, *values, *equations, but=problem.u)
    assembled_matrix = tape.variable(problem.J)
    if assembled_matrix is not None:
        needs.append(assembled_matrix)
    result = perform()
    tape.write(problem.u, tape.add(Refusal(*why, needs=needs), tape.size(problem.u)))
    return result


def _projection(projector: Projector) -> tuple[Form, Form]:
    """The mass form and the residual."""
    V = projector.target.function_space()
    mass = projector.A.a if projector.needs_trace else fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx
    right = projector.residual if isinstance(projector, internals.SUPERMESH_PROJECTOR) else projector.rhs_form
    return mass, fd.action(mass, projector.target) - right


def _projection_options(projector: Projector, V: Space) -> tuple[SolverOptions, float]:
    """How to solve with the mass matrix of a projection that has just ended, and the residual that it may have left."""
    accurate = SolverOptions.for_definite(V, "jacobi")
    if projector.use_slate_for_inverse:
        return accurate, 0.0
    if not _stops_by_count(projector.solver.ksp):
        return accurate, projector.solver.ksp.rtol
    # A method that stops by count is a linear map of its own, which the derivative must repeat.
    users = SolverOptions(internals.setup_of(projector.solver).parameters)
    users.fixed = not users.direct
    return users, 0.0


def project(tape: Tape, perform: Callable, projector: Projector) -> fd.Function:
    """``projector.project()``, which is also where ``project(...)`` ends up."""
    target = projector.target
    V = target.function_space()
    bcs = projector.bcs or []
    bcs = [bcs] if isinstance(bcs, fd.DirichletBC) else list(bcs)
    known = tape.notes(projector)
    if "forms" not in known:
        known["forms"] = _projection(projector)
    mass, residual = known["forms"]
    if isinstance(projector, internals.SUPERMESH_PROJECTOR):
        # Between two meshes, the right-hand side is a product with a matrix and not a form.
        right = tape.combine([(tape.need(projector.source), Sparse(projector.mixed_mass))], tape.size(target))
        tape.write(projector.residual, right)
    boundary = Boundary.of(tape, V, bcs)
    lifted = boundary.lift(tape, bcs)
    checkpoint = tape.checkpoint(target, residual)
    in_place = target in tape.terminals(projector.source)

    result = perform()

    options, tolerance = _projection_options(projector, V)
    options.form_compiler_parameters = projector.form_compiler_parameters
    if in_place or options.fixed:
        needs = tape.needs(residual)
    else:
        needs = tape.needs(residual, but=target)
    if lifted is not None:
        needs.append(lifted)
    operation = Solve(
        residual=residual,
        jacobian=mass,
        preconditioner=None,
        state=target,
        bcs=bcs,
        options=options,
        checkpoint=checkpoint,
        matrix_checkpoint=checkpoint,
        fixed=boundary.fixed,
        lifted=lifted,
        linear=not in_place,
        settled=not in_place,
        keeps_guess=in_place,
        own_jacobian=True,
        tolerance=tolerance,
        needs=needs,
    )
    _finish(tape, operation)
    return result
