"""The two engines agree, or the pyadjoint one refuses."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from checkpoint_schedules import SingleMemoryStorageSchedule
from firedrake import Constant, Function, assemble, dx

import goed_fd as goed
from dense import whole
from goed_fd._pde.derivatives.engines import engine_named
from goed_fd._pde.derivatives.goal import Expansion, goal_function
from goed_fd._pde.priors.base import gaussian_of
from models import AFFINE, NONLINEAR, goal_of, heat, points, poisson, recording, smooth, square

MODELS = AFFINE | NONLINEAR
ENGINES = ["assembled", "pyadjoint"]
ROOT = Path(__file__).parents[3]
NOT_FOLLOWED_BY_PYADJOINT = {
    "constants_given_integers_lists_and_expressions",
    "gradient_in_a_continuous_space",
    "point_sources_and_weighted_sums",
    "data_loaded_at_each_step",
    "vector_field",
    "dirichlet_value",
    "dirichlet_expression",
    "cofunction_rhs",
    "cofunction_sum",
    "assign_interpolate_project",
    "null_space",
    "null_space_iterative",
    "geometric_multigrid",
    "interpolated_flux",
    "nonlinear_dirichlet_expression",
    "numbers_in_fields",
}


@pytest.mark.serial
@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_the_same_derivatives_on_both_engines_or_is_refused(name):
    V, forward = MODELS[name]()
    prior = gaussian_of(goed.BiLaplacianPrior(V, 0.3, 3.0, mean=smooth(V, 1)))

    def derivatives(engine):
        goal = goal_function(goal_of(forward), prior.layout, engine_named(engine), prior.direction)
        expansion = Expansion(goal, prior.mean, second_order=True, directions=prior.directions)
        return expansion.gradient, expansion.curvature(prior.direction()[:, None])

    try:
        found = derivatives("pyadjoint")
    except (goed.ModelError, goed.SolveError) as error:
        assert 'engine="assembled"' in str(error) and name in NOT_FOLLOWED_BY_PYADJOINT, str(error)
        return
    for theirs, ours in zip(found, derivatives("assembled"), strict=True):
        assert np.linalg.norm(theirs - ours) <= 1e-6 * np.linalg.norm(ours)


def survey_of_two_kinds():
    V, *_ = square(3)
    prior = goed.JointPrior(
        source=goed.BiLaplacianPrior(V, 0.3, 3.0, mean=0.5), gain=goed.ScalarPrior(V.mesh(), 1.0, 0.1)
    )

    def forward(m):
        for state in heat(V, m.source, m.gain * m.source, steps=2):
            yield {"logger": state}
        yield {"meter": [assemble(state * dx)]}

    def goal(m):
        return assemble(m.gain * m.source**2 * dx)

    return forward, goal, prior, goed.Sensors(points(V)[:3], 0.02, kinds=["logger", "meter", "logger"])


@pytest.mark.every_release
def test_every_criterion_and_the_posterior_agree():
    forward, goal, prior, sensors = survey_of_two_kinds()

    def results(engine):
        problem = goed.InverseProblem(forward, prior, sensors, at=prior.mean, engine=engine)
        assert problem.engine == engine
        criteria = [
            goed.DOptimal(problem, method="svd"),
            goed.AOptimal(problem, of="gain", method="spectral"),
            goed.GlOptimal(problem, goal, method="randomized"),
            goed.GqOptimal(problem, goal),
            goed.GsOptimal(problem, goal, samples=2),
        ]
        posterior = problem.posterior([1, 0], [[1.5], [1.1, 1.6]])
        return [
            *(criterion([0, 1]) for criterion in criteria),
            *posterior.goal_moments(goal),
            *whole(posterior.mean.source),
        ]

    assert results("pyadjoint") == pytest.approx(results("assembled"), rel=1e-6)


def test_the_pyadjoint_engine_makes_blocks_patches_nothing_and_follows_the_environment(monkeypatch):
    V, *_ = square(3)
    seen, solve = [], vars(fd.NonlinearVariationalSolver)["__init__"]

    def forward(m):
        state = poisson(V, m)
        seen.append((len(pyadjoint.get_working_tape().get_blocks()), vars(fd.NonlinearVariationalSolver)["__init__"]))
        return state

    monkeypatch.setenv("GOED_ENGINE", "pyadjoint")
    goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.3, 3.0), goed.Sensors(points(V), 0.02))
    assert seen[0][0] > 0 and {one for _, one in seen} == {solve}
    monkeypatch.setenv("GOED_ENGINE", "fast")
    with pytest.raises(ValueError, match="GOED_ENGINE must be one of"):
        goed.BiLaplacianPrior(V, 0.3, 3.0).goal_moments(lambda m: assemble(m * dx))


def test_pyadjoint_sees_a_function_as_it_is_now_and_a_constant_as_it_was():
    V, *_ = square(3)
    weight, factor, prior = Function(V).assign(1.0), Constant(1.0), goed.BiLaplacianPrior(V, 0.3, 3.0)
    with recording():
        assemble(weight * dx)  # which leaves a checkpoint
    weight.assign(2.0)
    forward, sensors = lambda m: poisson(V, factor * weight * m), goed.Sensors(points(V), 0.02)
    ours, theirs = (
        goed.DOptimal(goed.InverseProblem(forward, prior, sensors, check=False, engine=one), method="spectral")
        for one in ENGINES
    )
    factor.assign(5.0)
    with pytest.warns(UserWarning, match="factor has changed"):
        assert theirs([0, 1]) == pytest.approx(ours([0, 1]))
    assert float(factor) == 5.0


@pytest.mark.parametrize("engine", ENGINES)
def test_a_schedule_and_a_timestepper_in_the_model_are_ignored(engine):
    V, *_ = square(3)
    prior, sensors = goed.BiLaplacianPrior(V, 0.3, 3.0), goed.Sensors(points(V)[:2], 0.02)

    def forward(m, own=None):
        tape = own or pyadjoint.get_working_tape()
        tape.enable_checkpointing(SingleMemoryStorageSchedule())
        yield from tape.timestepper(heat(V, m, steps=2))

    found, plain = (
        goed.InverseProblem(one, prior, sensors, engine=engine) for one in (forward, lambda m: heat(V, m, steps=2))
    )
    assert goed.DOptimal(found)([0, 1]) == pytest.approx(goed.DOptimal(plain)([0, 1]))
    with recording() as users:
        assemble(Function(V) * dx)
    with pytest.raises(goed.ModelError, match="checkpoint schedule on your own tape"):
        goed.InverseProblem(lambda m: forward(m, users), prior, sensors, engine=engine)


SCRIPT = """
import sys, warnings
import firedrake as fd
{change}
import goed_fd as goed
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", UserWarning)
    V = fd.FunctionSpace(fd.UnitSquareMesh(24, 24), "CG", 1)
    prior = goed.BiLaplacianPrior(V, 0.3, 3.0, solver_parameters={{"ksp_type": "cg", "pc_type": "gamg"}})
    for _ in range(2):
        problem = goed.InverseProblem(lambda m: 2 * m, prior, goed.Sensors([(0.1 * i, 0.5) for i in range(9)], 0.1))
    value = goed.DOptimal(problem)([0, 1]) + goed.BiLaplacianPrior(V, 0.3, 3.0).std().dat.data_ro.mean()
print(f"{{value:.6f}}", problem.engine, any("derivatives.assembled" in name for name in sys.modules), sep="\\n")
print(*(one.message for one in caught if one.category is UserWarning), sep="\\n")
"""


def in_a_process(change="", path=ROOT, **settings):
    environment = {**os.environ, "PYTHONPATH": str(path), "GOED_ENGINE": "", **settings}
    command = [sys.executable, "-c", SCRIPT.format(change=change)]
    result = subprocess.run(command, env=environment, cwd=path, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip().splitlines()


@pytest.fixture(scope="module")
def usual():
    return in_a_process(GOED_ENGINE="pyadjoint")


@pytest.mark.serial
def test_without_a_private_name_auto_says_so_once_and_uses_pyadjoint(usual):
    assert usual[1:] == ["pyadjoint", "False"]
    value, engine, _, message = in_a_process("import pyadjoint.adjfloat; del pyadjoint.adjfloat.annotate_operator")
    assert [value, engine] == usual[:2] and "cannot attach" in message and "annotate_operator" in message


@pytest.mark.serial
def test_the_assembled_engine_needs_no_block_for_a_solve(usual):
    without = "import firedrake.adjoint, firedrake.adjoint_utils.blocks as blocks; del blocks.SolveVarFormBlock"
    value, engine, _, *messages = in_a_process(without)
    assert (value, engine, messages) == (usual[0], "assembled", [])


@pytest.mark.serial
def test_a_newer_firedrake_is_tried_and_kernels_that_do_not_compile_only_warn(usual, tmp_path):
    shutil.copytree(ROOT / "goed_fd", tmp_path / "goed_fd")
    for source in tmp_path.rglob("*.c"):
        source.write_text("This is not C.", encoding="utf-8")
    value, engine, _, *messages = in_a_process(
        "import goed_fd._pde.versions as v; v.NEWEST_TESTED = (2000, 1)", tmp_path
    )
    assert (value, engine) == (usual[0], "assembled")
    assert sorted(message.split()[4] for message in messages) == ["multigrid.c,", "products.c,", "sweeps.c,"]
