"""The Bayesian inverse problem."""

from __future__ import annotations  # so that help() shows short signatures

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from goed_fd._core.candidates.noise import Noise
from goed_fd._core.candidates.sensors import Sensors, changed_measurements, subset
from goed_fd._core.criteria.criterion import warn_of_changes
from goed_fd._core.designs.design import DesignLike, indices_of
from goed_fd._core.errors import whole_number
from goed_fd._core.progress import announce
from goed_fd._pde.derivatives.engines import engine_named
from goed_fd._pde.derivatives.goal import require_goal
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.derivatives.taped import Engine
from goed_fd._pde.ensembles import column_of, communicators_of, require_same_sensors
from goed_fd._pde.inference.posterior import Posterior, infer
from goed_fd._pde.inference.rehearsal import Rehearsal, rehearse
from goed_fd._pde.priors.base import Prior, gaussian_of
from goed_fd._pde.priors.field import as_column
from goed_fd._pde.reduction.basis import leading
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.expressions import checksum
from goed_fd._pde.support.parallel import Communicators
from goed_fd._pde.support.types import Data, Field, Goal, Unknown


class InverseProblem:
    """A forward model, a prior and candidate sensors: ``data = forward(m) at the sensors + noise``.

    If a coefficient of the model or an attribute of the sensors changes later, the problem tapes the model again and
    says so.

    Parameters
    ----------
    forward
        A function of the unknown `m`, in ordinary Firedrake code. It returns the observed field, as a Function or a
        UFL expression, or yields (or returns a list of) one for each observation time. Where the candidates are of
        several kinds it gives dicts by kind, whose entries are fields, or lists of assembled numbers with one for each
        candidate of that kind. It may also be a `pyadjoint.ReducedFunctional` whose output is a Function.
    prior, sensors
        What is known of `m`, and where it can be measured. The prior may be an earlier survey's `Posterior`.
    at
        Where to linearise a nonlinear model. Without it the model must be affine.
    check
        Compare every recorded derivative, of the model and of goals, with finite differences.
    ensemble
        A `firedrake.Ensemble` whose members share the work. The mesh must be on ``ensemble.comm``.
    engine
        What takes the derivatives, for goals and posteriors too: ``"assembled"``, which is fast; ``"pyadjoint"``, which
        uses only Firedrake's own annotation; or ``"auto"``, the first of them that works with this Firedrake. The
        default is the environment variable ``GOED_ENGINE``, or else ``"auto"``.

    Raises
    ------
    ModelError
        If the model cannot be taped, fails the check, does not depend on `m`, or is nonlinear without `at`.
    SolveError
        If it diverges.
    ValueError
        If a candidate is outside the mesh, or the noise does not match the readings.

    Examples
    --------
    >>> problem = goed.InverseProblem(forward, prior, goed.Sensors([0.25, 0.5, 0.75], noise_std=0.01))
    >>> problem.simulate(1.0, noise=False).round(3)
    array([0.219, 0.375, 0.469])
    """

    @untaped()
    def __init__(
        self,
        forward: Callable[[Unknown], object],
        prior: Prior,
        sensors: Sensors,
        at: Field = None,
        check: bool = True,
        ensemble: fd.Ensemble | None = None,
        *,
        engine: str | None = None,
    ) -> None:
        if not callable(forward):
            raise TypeError(f"forward must be a function of m, not a {type(forward).__name__}.")
        if not isinstance(prior, Prior) or not isinstance(sensors, Sensors):
            raise TypeError("Call InverseProblem(forward, prior, sensors) with a Prior and Sensors.")
        self.forward = forward
        self.prior = prior
        self.sensors = sensors
        gaussian = gaussian_of(prior)
        comms = communicators_of(gaussian.layout, ensemble)
        self._at: Unknown = None
        if at is not None:
            self._at = gaussian.layout.unknown(as_column(gaussian.layout, at, "at"))
        self._tape(comms, bool(check), engine_named(engine))

    @property
    def engine(self) -> str:
        """The engine in use: ``"assembled"`` or ``"pyadjoint"``."""
        return self._taped.engine.NAME

    def __repr__(self) -> str:
        taped = self._taped
        model = "affine" if taped.affine else "nonlinear, and linearised at one point"
        check = "checked" if taped.check else "not checked"
        return (
            f"InverseProblem: {taped.prior.layout.dim:,} unknowns, {len(taped.sensors):,} candidates and "
            f"{taped.readings.size:,} readings. The model is {model}. Its derivatives are {check}, and come from the "
            f"{self.engine} engine."
        )

    def _tape(self, comms: Communicators, check: bool, engine: Engine) -> None:
        """Tape and check the problem as it is now."""
        prior = self.prior
        gaussian = gaussian_of(prior)
        sensors = subset(self.sensors)  # This is a copy, against which later changes show.
        require_same_sensors(sensors, comms)
        column_of(gaussian, comms, prior.mean, "The prior mean")  # This refuses a mean that differs between members.
        at = None if self._at is None else column_of(gaussian, comms, self._at, "at")
        problem = WhitenedProblem(self.forward, prior, sensors, at, comms, check, engine)
        watch = problem.guard.watch
        for mesh in problem.meshes:
            watch.add("the mesh", partial(checksum, mesh.coordinates))
        watch.add("prior.mean", lambda: checksum(as_column(gaussian.layout, prior.mean, "The prior mean")))
        self._taped = problem

    @untaped()
    def simulate(self, m: Field, design: DesignLike | None = None, noise: bool = True, seed: int | None = None) -> Data:
        """What the sensors of a design, or all candidates, would read if the unknown were `m`.

        With one seed, a sensor gets the same noise, correlation and bias included, in every design.

        Returns
        -------
        numpy.ndarray or list
            Of shape ``(sensors,)``, or ``(sensors, readings)`` where each reads several values: by time, then by
            component. Where the sensors take unequal numbers of readings, a list with an array for each.

        Raises
        ------
        SolveError
            If the model diverges at `m`.
        """
        # The model is run as it is now, so only a change around it needs a new tape.
        problem = self._taped
        changed_here = replaced_parts(self, problem) or problem.guard.watch.changed()
        changed = _on_any_member(problem, changed_here)
        if any(name.startswith(("problem.", "sensors.", "the mesh")) for name in changed):
            problem = current(self)
        indices = indices_of(problem.sensors, design)
        seed = problem.comms.seed(seed)
        point = column_of(problem.prior, problem.comms, m, "m")
        with announce("Running the forward model"):
            data, readings = problem.forward.run_as_it_is_now(point)
        if noise:
            data = data + Noise(problem.sensors, readings.counts).draw(np.random.default_rng(seed))
        return readings.as_data(data, indices)

    @untaped()
    def misfit_eigenpairs(self, n: int, design: DesignLike | None = None) -> tuple[np.ndarray, list[Unknown]]:
        """The `n` leading eigenpairs of ``C^½ F* Σ⁻¹ F C^½``, for a design or for all candidates.

        SLEPc's options apply with the prefix ``goed_``, as in ``-goed_eps_monitor``.

        Returns
        -------
        eigenvalues, eigenvectors
            Descending, and fewer than `n` if fewer are non-zero. The vectors are L2-orthonormal Functions. Where the
            prior's noise is no field in the unknown's own space, as with modes or several unknowns, they are the
            matching changes of `m`, each one prior deviation long.

        Raises
        ------
        SolveError
            If the eigensolver does not converge.
        """
        problem = current(self)
        prior = problem.prior
        operator = problem.operator(indices_of(problem.sensors, design))
        basis = leading(operator, problem.comms, whole_number(n, "n"))
        _, singular, vectors = basis.diagonalised(problem.comms)
        noise_spaces = [part.V for part in prior.space.fields]
        is_one_field = len(prior.space.parts) == 1 and not prior.layout.parts
        if not is_one_field or noise_spaces != prior.layout.spaces:
            vectors = prior.apply_sqrt(vectors)
        return singular**2, [prior.layout.unknown(vector, "eigenvector") for vector in vectors.T]

    @untaped()
    def posterior(self, design: DesignLike, data: Data) -> Posterior:
        """The distribution of the unknown, given a design's data.

        Parameters
        ----------
        data
            In the order of the design, and shaped as `simulate`'s. A NaN or a masked reading is a gap.

        Returns
        -------
        Posterior
            Exact for an affine model, and otherwise the Laplace approximation at the MAP point. A warning names the
            worst reading if the data are far from what the model, the prior and the noise allow.

        Raises
        ------
        ValueError
            If the data have the wrong lengths, or are infinite.
        SolveError
            If the MAP point is not found.
        """
        problem = current(self)
        comms = problem.comms
        indices = indices_of(problem.sensors, design)
        column = comms.everywhere(lambda: problem.readings.from_data(data, indices))
        present = ~np.isnan(column)
        comms.require_same(comms.everyone, present.astype(float), "data")
        comms.require_same(comms.everyone, column[present], "data")
        column = comms.agreed(column)
        return infer(problem, problem.readings.rows(indices)[present], column[present])

    @untaped()
    def rehearse(self, design: DesignLike, goal: Goal, n: int = 200, seed: int | None = 0) -> Rehearsal:
        """The deviation of the true goal to expect after a survey, from `n` simulated ones with the true model.

        For an affine model the posterior draws are exact, and each survey costs two runs of the goal. For a nonlinear
        one they come from Markov chains, which find their own length, at some tens to hundreds of runs of the model
        for each survey. A warning says if they have not mixed.

        Returns
        -------
        Rehearsal
            Its `std` is the root of the expected posterior variance, and `std_error` the standard error of that.

        Raises
        ------
        SolveError
            If the model or the goal diverges at a sample of the prior.
        """
        require_goal(goal)
        problem = current(self)
        return rehearse(
            problem,
            indices_of(problem.sensors, design),
            problem.goal(goal),
            whole_number(n, "n", 2),
            problem.comms.seed(seed),
        )


def replaced_parts(problem: InverseProblem, taped: WhitenedProblem) -> list[str]:
    """What the user has replaced in a problem, or changed in its sensors, since it was taped."""
    parts = {"forward": taped.forward.function.source, "prior": taped.given_prior}
    replaced = [f"problem.{name}" for name, old in parts.items() if getattr(problem, name) is not old]
    return replaced or changed_measurements(taped.sensors, problem.sensors)


def _on_any_member(taped: WhitenedProblem, names: list[str]) -> list[str]:
    return [name for some in taped.comms.everyone.allgather(names) for name in some]


def current(problem: InverseProblem) -> WhitenedProblem:
    """The taped problem. It is taped again if anything has changed, which takes one run of the model to see."""
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"A criterion's first argument must be an InverseProblem, not a {type(problem).__name__}.")
    old = problem._taped
    changed = _on_any_member(old, replaced_parts(problem, old))
    if not changed:
        changed = _on_any_member(old, old.guard.changes())
    if changed:
        problem._tape(old.comms, old.check, old.engine)
        since = "the problem was built, so it now stands for the new model. Criteria made earlier keep the old one."
        warn_of_changes(old.comms.everyone, changed, since)
    gaussian_of(problem.prior)  # This refuses a prior that has changed.
    return problem._taped
