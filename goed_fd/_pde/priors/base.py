"""The base of every prior, and of the posterior."""

from __future__ import annotations  # so that help() shows short signatures

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import overload

import firedrake as fd
import numpy as np

from goed_fd._core.errors import ModelError, whole_number
from goed_fd._core.forecast import Forecast, tail_warning
from goed_fd._core.progress import announce
from goed_fd._core.ranks import warn
from goed_fd._core.tables import html_table
from goed_fd._pde.derivatives.engines import engine_named
from goed_fd._pde.derivatives.goal import Expansion, goal_function, require_goal
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.noise import ROUGH_ACCURACY
from goed_fd._pde.linalg.white import Numbers, Part, WhiteSpace, parts_of
from goed_fd._pde.priors import variance
from goed_fd._pde.priors.field import as_column
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.priors.moments import over_samples, quadratic_moments
from goed_fd._pde.priors.protocol import guarded, require_linear_pair, unchanging
from goed_fd._pde.priors.quadratic import Moments, QuadraticCheck
from goed_fd._pde.priors.spread import check_fit
from goed_fd._pde.support import memory
from goed_fd._pde.support.expressions import checksum
from goed_fd._pde.support.memo import Memo
from goed_fd._pde.support.parallel import Communicators, anywhere
from goed_fd._pde.support.types import BlockMap, Field, Goal, Space, Unknown

_ADVICE = "check_quadratic(goal) shows how far off it is, and forecast(goal) gives the true distribution."
_FUNCTION_OVERHEAD = 500  # numbers' worth of memory that a Function takes besides its values


def _layout(mean: Unknown) -> Layout:
    if isinstance(mean, fd.Function):
        return Layout(mean.function_space())
    if hasattr(mean, "_asdict"):
        return Layout({name: _layout(part) for name, part in mean._asdict().items()})
    raise TypeError(f"A prior's mean must be a Function, or a named tuple of them, not a {type(mean).__name__}.")


def _unknown_in_words(layout: Layout) -> str:
    """What the unknown is, from what every rank already knows."""
    if layout.parts:
        return " and ".join(f"{name} ({_unknown_in_words(part)})" for name, part in layout.parts.items())
    return "one number" if layout.dim == 1 else f"a field of {layout.dim:,} values"


def _listed(goal: Goal | Sequence[Goal]) -> list[Goal]:
    """A goal or a list of goals, as a list. All are looked at before any is run."""
    if isinstance(goal, Mapping):
        raise TypeError("Give forecast its goals as a list, as in dict(zip(goals, forecast(list(goals.values())))).")
    goals: list = list(goal) if isinstance(goal, list | tuple) else [goal]
    if not goals:
        raise ValueError("The list of goals is empty. Give at least one function of m.")
    for one in goals:
        if isinstance(one, list | tuple):
            raise TypeError("The list of goals holds another list. Give one flat list of functions of m.")
        require_goal(one)
    return goals


def _shapes(spaces: Sequence[Space]) -> list[int]:
    return [checksum(W.mesh().coordinates) for V in spaces for W in V]


class Prior:
    """A Gaussian distribution of the unknown: ``m = mean + R w``, for a linear map R and white noise w.

    To make a prior of your own, call this constructor and write `root`, which applies R. Write `root_transpose` too,
    unless R is symmetric. The covariance is then ``R M Rᵀ``, where M is the mass matrix of the `noise` space. Both
    methods are tested at the prior's first use.

    Parameters
    ----------
    mean
        A Function, in the unknown's space.
    noise
        Where w lives: a function space, by default the mean's; a count of independent standard normals, which
        rank 0 owns; another prior, for the noise that it takes; or a list of these, one after another.
    quick
        Whether `root` costs little for each column, as a product or a factorised solve does. Pointwise deviations are
        then exact up to 20,000 unknowns, and otherwise up to 2,000.

    Attributes
    ----------
    mean
        A Function or, for several unknowns, a named tuple of them.

    Examples
    --------
    >>> class White(goed.Prior):
    ...     def root(self, noise):
    ...         return 2.0 * noise
    >>> len(White(Function(V)).sample(3, seed=0))
    3
    """

    @untaped()
    def __init__(
        self, mean: Unknown, noise: Space | int | Prior | Sequence | None = None, *, quick: bool = False
    ) -> None:
        self.mean = mean
        self._layout = _layout(mean)
        self._quick = quick
        if noise is None:
            noise = self._layout.spaces
        sources = noise if isinstance(noise, list | tuple) else [noise]
        self._space = WhiteSpace([part for source in sources for part in self._parts(source)])
        self._approximate: bool = any(source._approximate for source in sources if isinstance(source, Prior))
        self._comms = Communicators(self._layout.comm)
        self._memo = Memo()
        self._mesh_shapes: object = None
        # The spaces on whose meshes the covariance is defined, and where those meshes are now.
        self._anchors: list[Space] = [part.V for part in self._space.fields]
        self._anchors += [V for source in sources if isinstance(source, Prior) for V in source._anchors]
        self._coordinates = _shapes(self._anchors)
        self._users_maps: tuple[BlockMap, BlockMap] | None = None

    def _parts(self, source: object) -> list[Part]:
        if isinstance(source, Prior):
            return gaussian_of(source).space.parts
        if isinstance(source, numbers.Integral):
            return [Numbers(whole_number(source, "noise"), self._layout.comm)]
        if isinstance(source, fd.functionspaceimpl.WithGeometry):
            return parts_of(source)
        raise TypeError(f"noise must be a function space, a count or a Prior, not a {type(source).__name__}.")

    def root(self, noise: np.ndarray) -> np.ndarray:
        """Apply R to some columns at once, on every rank together.

        Parameters
        ----------
        noise
            An array with a column for each load vector on the noise space: this rank's rows of it, as in
            ``cofunction.dat.data_ro.ravel()``. It must not be changed.

        Returns
        -------
        numpy.ndarray
            A column for each, with this rank's coefficients of a Function in the mean's space.
        """
        raise TypeError(f"{type(self).__name__} must define root(self, noise). See help(goed_fd.Prior).")

    def root_transpose(self, duals: np.ndarray) -> np.ndarray:
        """Apply the transpose of the matrix R to some columns at once. By default R is taken to be symmetric."""
        return self.root(duals)

    def __repr__(self) -> str:
        if not hasattr(self, "_layout"):  # A subclass has not called the constructor yet.
            return object.__repr__(self)
        facts = "; ".join(f"{name}: {text}" for name, text in self._facts().items())
        return f"<{type(self).__name__}, {facts}>"

    def _repr_html_(self) -> str:
        facts = self._facts()
        return html_table({"": list(facts), type(self).__name__: list(facts.values())}, "")

    # The built-in priors and the posterior refine these.

    def _facts(self) -> dict[str, str]:
        """What is printed, by heading. One rank may print alone, so this must solve nothing and not communicate."""
        return {"unknown": _unknown_in_words(self._layout)}

    def _current(self) -> Gaussian:
        """The distribution, for one of the public methods."""
        return gaussian_of(self)

    def _checks(self, gaussian: Gaussian) -> dict[str, np.ndarray] | None:
        """The directions along which a goal's derivatives are checked, if they are."""
        return gaussian.directions

    def _variance(self, gaussian: Gaussian, field: int) -> np.ndarray:
        return variance.pointwise(gaussian, field, self._comms)

    def _sources(self, left: np.ndarray, right: np.ndarray) -> dict[str, np.ndarray]:
        """The part of the inner products of two blocks of whitened columns that comes from each independent unknown."""
        return {"m": self._space.inner(left, right)}

    def _goal(self, gaussian: Gaussian, goal: Goal) -> UserFunction:
        """A user's goal, ready to be run."""
        return goal_function(goal, self._layout, engine_named(), gaussian.direction, [gaussian.mean])

    def _corrections(self, whitened: np.ndarray, second_order: bool) -> list[Expansion]:
        """For a goal with this whitened gradient, the readings whose curvature cancels part of its own."""
        return []

    def _check_samples(self, gaussian: Gaussian, goal: UserFunction, found: np.ndarray, seed: int) -> None:
        """Warn if the goal at this distribution's samples does not stand for its true distribution."""

    def _forecasts(self, gaussian: Gaussian, goals: Sequence[Goal], n: int, seed: int) -> list[Forecast]:
        """One for each goal, from the same draws."""
        forecasts = []
        # Each goal sees all draws before the next one runs, so that they affect each other as little as separate calls.
        for goal in goals:
            values = over_samples(gaussian, self._goal(gaussian, goal), n, seed, self._comms)[0]
            forecasts.append(Forecast(values))
        return forecasts

    def _is_from_approximation(self) -> bool:
        """Whether even a forecast rests on the Laplace approximation of a survey."""
        return self._approximate

    def _warn_of_approximation(self, subject: str) -> None:
        if self._is_from_approximation():
            warn(
                self._comms.everyone,
                f"{subject} rests on the Laplace approximation of an earlier, nonlinear survey, so it is "
                "approximate. For the true distribution, give the data of all surveys to one problem.posterior.",
            )

    @untaped()
    def std(self) -> Unknown:
        """The standard deviation at every node: exact on small meshes, and within 5% on large ones.

        Returns
        -------
        Function, or a named tuple of them
        """
        gaussian = self._current()
        with announce("Finding the standard deviation at every node"):
            variances = [self._variance(gaussian, field) for field in range(len(self._layout.spaces))]
        return self._layout.unknown(np.sqrt(np.concatenate(variances)), "std")

    @untaped()
    def sample(self, n: int = 1, seed: int | None = None) -> list[Unknown]:
        """Draw exact samples. A seed gives the same fields on any number of ranks, and for any `n`.

        Returns
        -------
        list
            `n` Functions, or named tuples of them.

        Raises
        ------
        MemoryError
            If so many cannot be kept.
        """
        gaussian = self._current()
        n = whole_number(n, "n", 0)
        comms = self._comms
        agreed = comms.seed(seed)
        layout = self._layout
        numbers_kept = n * (layout.dim / layout.comm.size + _FUNCTION_OVERHEAD)
        hint = "Draw them in several calls with different seeds, or use goal_samples, which keeps none."
        memory.require(comms, numbers_kept, f"Keeping {n:,} samples", hint)
        batches = comms.batches(n, gaussian.space.width)
        blocks = comms.share(lambda batch: gaussian.sample(agreed, range(n)[batch]), batches, "Drawing samples")
        return [layout.unknown(column, "sample") for _, block in blocks for column in block.T]

    @untaped()
    def goal_samples(self, goal: Goal, n: int, seed: int | None = None) -> np.ndarray:
        """Run the true goal at each field of ``sample(n, seed)``. For intervals and probabilities, see `forecast`.

        Returns
        -------
        numpy.ndarray
            `n` values.
        """
        gaussian = self._current()
        n = whole_number(n, "n", 0)
        agreed = self._comms.seed(seed)
        function = self._goal(gaussian, goal)
        found = over_samples(gaussian, function, n, agreed, self._comms)[0]
        self._check_samples(gaussian, function, found, agreed)
        return found

    @overload
    def forecast(self, goal: Goal, n: int = 1000, seed: int | None = 0) -> Forecast: ...

    @overload
    def forecast(self, goal: Sequence[Goal], n: int = 1000, seed: int | None = 0) -> list[Forecast]: ...

    @untaped()
    def forecast(self, goal: Goal | Sequence[Goal], n: int = 1000, seed: int | None = 0) -> Forecast | list[Forecast]:
        """Draw `n` values of a goal, or of each in a list, from its true distribution, for intervals and probabilities.

        A prior, and the posterior of an affine model, are sampled directly. That of a nonlinear model is sampled by
        four Markov chains, at 4 to 100 runs of the model for each value. The goal needs no derivative, and may jump.
        A warning says if the chains are not to be trusted, or if a mean rests on a few draws in a long tail.

        Returns
        -------
        Forecast or list
            For a list of goals, a list of forecasts from the same draws, so that their `samples` are paired.

        Examples
        --------
        >>> forecast = problem.posterior([2], [0.47]).forecast(goal, n=100)
        >>> low, high = forecast.interval(0.95)
        >>> low < forecast.mean < high, forecast.exceedance(0.0)
        (True, 1.0)
        >>> single, double = prior.forecast([goal, lambda m: 2 * goal(m)], n=10)
        >>> round(double.std / single.std, 6)
        2.0
        """
        gaussian = self._current()
        n = whole_number(n, "n", 2)
        agreed = self._comms.seed(seed)
        goals = _listed(goal)
        self._warn_of_approximation("This forecast")
        forecasts = self._forecasts(gaussian, goals, n, agreed)
        warning = self._comms.on_root(lambda: tail_warning(forecasts))
        if warning:
            warn(self._comms.everyone, warning)
        return forecasts if isinstance(goal, list | tuple) else forecasts[0]

    @untaped()
    def goal_moments(self, goal: Goal) -> Moments:
        """The mean and variance of the goal's quadratic expansion about this distribution's mean.

        After a nonlinear survey H is the Hessian of the goal less that of the readings which explain it. A warning
        says if runs of the goal show the expansion to be far off, or if this distribution rests on the Laplace
        approximation of an earlier survey. `forecast` needs no expansion.

        Returns
        -------
        (mean, variance)
            With gradient g, Hessian H and covariance P, ``goal + ½ tr(P H)`` and ``gᵀ P g + ½ tr((P H)²)``.

        Raises
        ------
        ModelError
            If the goal cannot be taped, or has no second derivative.
        """
        gaussian = self._current()
        expansion = self._expand(gaussian, goal)
        self._warn_of_approximation("This result")
        if self._checks(gaussian) is not None:
            check_fit(gaussian, expansion, "the goal", _ADVICE)
        return quadratic_moments(gaussian, expansion, self._comms)

    @untaped()
    def check_quadratic(self, goal: Goal, n: int = 20, seed: int | None = 0, *, at: Field = None) -> QuadraticCheck:
        """Compare the goal with its expansion about `at` (by default the mean), at the cost of `n` goal evaluations.

        Returns
        -------
        QuadraticCheck
        """
        gaussian = self._current()
        n = whole_number(n, "n", 3)
        agreed = self._comms.seed(seed)
        point = None if at is None else as_column(self._layout, at, "at")
        expansion = self._expand(gaussian, goal, point)
        true, linear, quadratic = over_samples(gaussian, expansion.function, n, agreed, self._comms, expansion)
        return QuadraticCheck(true, linear, quadratic, quadratic_moments(gaussian, expansion, self._comms))

    @untaped()
    def variance_shares(self, goal: Goal) -> dict[str, float]:
        """Which unknown is responsible for how much of the variance of the goal, linearised at the mean.

        Returns
        -------
        dict
            A fraction for each unknown of a joint prior, or for ``"m"``. A posterior has one more, for the
            ``"sensor noise"``. They add up to 1.

        Raises
        ------
        ModelError
            If the goal has no slope at the mean.
        """
        gaussian = self._current()
        expansion = self._expand(gaussian, goal, second_order=False)
        gradient = gaussian.whiten(expansion.gradient)
        variances = {name: float(part[0, 0]) for name, part in self._sources(gradient, gradient).items()}
        whole = sum(variances.values())
        if not whole:
            raise ModelError("The goal has no slope at the mean, so its linearisation has no variance to share out.")
        if self._checks(gaussian) is not None:
            check_fit(gaussian, expansion, "the goal", _ADVICE)
        return {name: part / whole for name, part in variances.items()}

    def _expand(
        self, gaussian: Gaussian, goal: Goal, at: np.ndarray | None = None, second_order: bool = True
    ) -> Expansion:
        function = self._goal(gaussian, goal)
        point = gaussian.mean if at is None else at
        with announce("Finding the goal's derivatives"):
            expansion = Expansion(function, point, second_order=second_order, directions=self._checks(gaussian))
        if not anywhere(self._layout.comm, (point != gaussian.mean).any()):
            expansion.corrections = self._corrections(gaussian.whiten(expansion.gradient), second_order)
        return expansion


def gaussian_of(prior: Prior) -> Gaussian:
    """A prior as the rest of the package sees it, with the mean that it has now."""
    name = type(prior).__name__
    if not hasattr(prior, "_coordinates"):
        raise TypeError(f"{name}.__init__ must call super().__init__(mean). See help(goed_fd.Prior).")
    layout = prior._layout
    space = prior._space
    if anywhere(layout.comm, _shapes(prior._anchors) != prior._coordinates):
        raise ValueError(
            "The mesh has moved since the prior was built, so its covariance is that of the old mesh. Build the prior "
            "again, and then the problem."
        )
    shapes = _shapes(layout.spaces)
    if anywhere(layout.comm, prior._mesh_shapes != shapes):  # Modes move with their mesh, but integrals change.
        prior._memo = Memo()
        prior._mesh_shapes = shapes
    mean = as_column(layout, prior.mean, "The prior mean")

    is_users = not type(prior).__module__.startswith("goed_fd.")
    root = guarded(prior.root, layout.rows, f"{name}.root", layout.comm, is_users)
    transpose = guarded(prior.root_transpose, space.rows, f"{name}.root_transpose", layout.comm, is_users)
    gaussian = Gaussian(layout, space, mean, root, transpose, prior._quick, prior._approximate, prior._memo)
    if not is_users:
        return gaussian
    if prior._users_maps is None:
        require_linear_pair(gaussian, name)
        noise = space.load(space.draw(0, range(1), ROUGH_ACCURACY))
        prior._users_maps = (
            unchanging(root, noise, name, layout.comm),
            unchanging(transpose, root(noise), name, layout.comm),
        )
    root, transpose = prior._users_maps
    root(space.empty())  # This refuses a prior that has changed, even if nothing else applies its root.
    return dataclasses.replace(gaussian, root=root, whiten=transpose)


def sources_of(prior: Prior, left: np.ndarray, right: np.ndarray) -> dict[str, np.ndarray]:
    """The part of the inner products of two blocks of whitened columns that comes from each independent unknown."""
    return prior._sources(left, right)
