"""The Bayesian inverse problem."""

import hashlib
import pickle
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._design.design import Design, DesignLike, require_made_for
from .._inference.posterior import Posterior, infer
from .._inference.rehearsal import Rehearsal, rehearse
from .._linalg.layout import Layout
from .._priors.base import Prior, gaussian_of
from .._priors.field import as_column
from .._priors.gaussian import Gaussian
from .._sensors.noise import Noise
from .._sensors.observer import Observer
from .._sensors.sensors import Sensors, fingerprint, subset
from .._support.errors import candidate_indices, whole_number
from .._support.parallel import Team, anywhere, warn
from .._support.types import Data, Field, Goal, Unknown
from .._tape.goal import require_goal
from .._tape.record import untaped
from .._tape.watch import Watch, checksum
from .._whitened.basis import leading
from .._whitened.forward import observe
from .._whitened.problem import Whitened

_MEASUREMENT = ("points", "kinds", "noise_std", "bias_std", "correlation")  # costs and names may change freely


def _team(layout: Layout, ensemble: fd.Ensemble | None) -> Team:
    if ensemble is None:
        return Team(layout.comm)
    if not isinstance(ensemble, fd.Ensemble):
        raise TypeError(f"ensemble must be a firedrake.Ensemble, not a {type(ensemble).__name__}.")
    if anywhere(ensemble.global_comm, MPI.Comm.Compare(layout.comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT)):
        raise ValueError("The mesh is not on the ensemble's communicator. Create it with comm=ensemble.comm.")
    team = Team(layout.comm, ensemble)
    for V in layout.spaces:
        coordinates = V.mesh().unique().coordinates.dat.data_ro
        if anywhere(team.everyone, len(set(team.members.allgather((layout.rows, checksum(coordinates))))) > 1):
            raise ValueError("The ensemble's members have different meshes or partitions. Build the same mesh on each.")
    return team


def _require_same_sensors(sensors: Sensors, team: Team) -> None:
    labels = hashlib.sha256(f"{fingerprint(sensors)} {sensors.kinds}".encode())  # a tolerance would be metres on a map
    matrices = sensors.correlation.values() if isinstance(sensors.correlation, dict) else [sensors.correlation]
    others = [np.ravel(given) for given in (sensors.bias_std, *matrices) if given is not None]
    deviations = (
        np.ravel(sensors.noise_std) if isinstance(sensors.noise_std, np.ndarray) else np.hstack(sensors.noise_std)
    )
    for numbers in (np.array(list(labels.digest())), np.log(deviations), np.concatenate([np.zeros(0), *others])):
        team.require_same(team.everyone, numbers, "The list of candidates")


def column_of(problem: Whitened | tuple[Gaussian, Team], value: Field, name: str) -> np.ndarray:
    """A user's value for m, checked."""
    prior, team = (problem.prior, problem.team) if isinstance(problem, Whitened) else problem
    column = as_column(prior.layout, value, name)
    for rows in prior.layout.slices:  # each in its own units
        team.require_same(team.members, column[rows], name)
    return column


def indices_of(
    sensors: Sensors, design: DesignLike | None, name: str = "The design", distinct: bool = True
) -> np.ndarray:
    """A user's design, checked. ``None`` stands for all candidates."""
    if design is None:
        return np.arange(len(sensors))
    if isinstance(design, Design):
        require_made_for(design, sensors)
    return candidate_indices(design, len(sensors), name, distinct)


def warn_of_changes(comm: MPI.Comm, names: list[str], since: str) -> None:
    """Say what has changed, if anything has."""
    if names:
        listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
        warn(comm, f"{listed} ha{'s' if len(names) == 1 else 've'} changed since {since}")


class Snapshot(NamedTuple):
    """A problem as it was taped: the user's objects, the `whitened` problem, and a `watch` on what that rests on."""

    forward: Callable[[Unknown], object]
    prior: Prior
    sensors: Sensors
    whitened: Whitened
    watch: Watch

    def changed(self, problem: "InverseProblem") -> list[str]:
        """What is no longer so."""
        names = ("forward", "prior", "sensors")
        return [f"problem.{n}" for n in names if getattr(problem, n) is not getattr(self, n)] or self.watch.changed()

    def changed_anywhere(self, problem: "InverseProblem") -> list[str]:
        """The same, on any member of the ensemble."""
        found = self.whitened.team.members.allgather(self.changed(problem))
        return list(dict.fromkeys(name for names in found for name in names))


def _snapshot(problem: "InverseProblem", given_at: Unknown, team: Team, check: bool) -> Snapshot:
    forward, prior, given = problem.forward, problem.prior, problem.sensors
    gaussian, sensors = gaussian_of(prior), subset(given, None)
    _require_same_sensors(sensors, team)
    column_of((gaussian, team), prior.mean, "The prior mean")
    at = None if given_at is None else column_of((gaussian, team), given_at, "at")
    layout, point = gaussian.layout, gaussian.mean if at is None else at
    observer = Observer(forward, sensors, layout.spaces[0].mesh().unique())
    watch = Watch(forward, partial(observe, observer, layout, point), layout.comm)
    whitened = Whitened(observer, gaussian, at, team, check)
    watch.settle(whitened.model.taped.inputs, whitened.model.taped.written)
    if team.members.size > 1:
        slope = whitened.model.change(sum(gaussian.directions.values())[:, None])  # type: ignore[index]
        for numbers in (whitened.model.value, slope[:, 0]):
            team.require_same(team.members, numbers / whitened.noise.std, "The forward model")
    whitened.verify()
    for name in _MEASUREMENT:
        watch.add(f"sensors.{name}", lambda name=name: zlib.crc32(pickle.dumps(getattr(given, name), 4)))  # type: ignore[misc]
    for mesh in {*observer.meshes, *(V.mesh().unique() for V in layout.spaces)}:
        watch.add_value("the mesh", mesh.coordinates)
    watch.add("prior.mean", lambda: checksum(as_column(layout, prior.mean, "The prior mean")))
    return Snapshot(forward, prior, given, whitened, watch)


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
        candidate of that kind.
    prior, sensors
        What is known of `m`, and where it can be measured. The prior may be an earlier survey's `Posterior`.
    at
        Where to linearise a nonlinear model. Without it the model must be affine.
    check
        Compare every recorded derivative, of the model and of goals, with finite differences.
    ensemble
        A `firedrake.Ensemble` whose members share the work. The mesh must be on ``ensemble.comm``.

    Raises
    ------
    ModelError
        If the model cannot be taped, fails the check, does not depend on `m`, or is nonlinear without `at`.
    SolveError
        If it diverges.
    ValueError
        If a candidate is outside the mesh, or the noise does not match the readings.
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
    ) -> None:
        if not callable(forward):
            raise TypeError(f"forward must be a function of m, not a {type(forward).__name__}.")
        if not isinstance(prior, Prior) or not isinstance(sensors, Sensors):
            raise TypeError("Call InverseProblem(forward, prior, sensors) with a Prior and Sensors.")
        self.forward, self.prior, self.sensors = forward, prior, sensors
        gaussian = gaussian_of(prior)
        team = _team(gaussian.layout, ensemble)
        self._at = None if at is None else gaussian.layout.unknown(as_column(gaussian.layout, at, "at"))
        self._snapshot = _snapshot(self, self._at, team, bool(check))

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
        # The model is run as it is now, so only a change around it needs a new snapshot.
        around = any(
            name.startswith(("problem.", "sensors.", "the mesh")) for name in self._snapshot.changed_anywhere(self)
        )
        problem = (snapshot_of(self) if around else self._snapshot).whitened
        indices, seed = indices_of(problem.sensors, design), problem.team.seed(seed)
        data, readings = observe(problem.observer, problem.prior.layout, column_of(problem, m, "m"))
        if noise:
            data = data + Noise(problem.sensors, readings).draw(np.random.default_rng(seed))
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
        problem = snapshot_of(self).whitened
        survey, prior = problem.survey(indices_of(problem.sensors, design)), problem.prior
        _, singular, fields = leading(survey, problem.team, whole_number(n, "n")).diagonalised(problem.team)
        own = [part.V for part in prior.space.fields] == prior.layout.spaces and len(prior.space.parts) == 1
        vectors = fields if own and not prior.layout.parts else prior.colour(fields)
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
        snapshot = snapshot_of(self)
        problem, watch, team = snapshot.whitened, snapshot.watch, snapshot.whitened.team
        indices = indices_of(problem.sensors, design)
        column = team.everywhere(lambda: problem.readings.from_data(data, indices))
        present = ~np.isnan(column)
        team.require_same(team.everyone, present.astype(float), "data")
        team.require_same(team.everyone, column[present], "data")
        column = team.on_root(lambda: column)
        model = infer(problem, problem.readings.rows(indices)[present], column[present])
        since = "this posterior was computed, from the old model. Call problem.posterior again to fit the new one."
        return Posterior(snapshot.prior, problem, model, lambda: warn_of_changes(team.everyone, watch.changed(), since))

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
        problem = snapshot_of(self).whitened
        return rehearse(
            problem, indices_of(problem.sensors, design), goal, whole_number(n, "n", 2), problem.team.seed(seed)
        )


def snapshot_of(problem: InverseProblem) -> Snapshot:
    """A problem's snapshot, taken again if the user has changed anything since the last."""
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"A criterion's first argument must be an InverseProblem, not a {type(problem).__name__}.")
    old = problem._snapshot
    if changed := old.changed_anywhere(problem):
        team = old.whitened.team
        problem._snapshot = _snapshot(problem, problem._at, team, old.whitened.check)
        since = "the problem was built, so it now stands for the new model. Criteria made earlier keep the old one."
        warn_of_changes(team.everyone, changed, since)
    return problem._snapshot
