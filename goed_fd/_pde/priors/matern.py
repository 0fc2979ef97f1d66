"""From a deviation and a correlation length to a field that has them.

The usual coefficients hold in free space, and the Robin term keeps them near a lone wall. Between walls that are closer
than the length it drains the field instead. There the field is in effect one of fewer dimensions, so those walls get no
Robin term, κ is fitted to the correlation, and the field is scaled to the deviation at every node.
"""

import itertools
import math
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from goed_fd._core.errors import positive_number
from goed_fd._core.ranks import warn
from goed_fd._pde.linalg.definite import Inverse
from goed_fd._pde.linalg.sparse import Sparse, as_function, rows, values
from goed_fd._pde.priors.base import Prior
from goed_fd._pde.priors.calibration import DECAY, TINY, Calibration, Finding
from goed_fd._pde.priors.elliptic import Elliptic
from goed_fd._pde.priors.field import as_field
from goed_fd._pde.support.expressions import is_nodal, is_real
from goed_fd._pde.support.types import Expression, Field, Mesh, Space

# A prior is accepted if its correlation at one length, and its deviation over the one asked for, are within these.
_CORRELATION = 0.14
_LEAST_CORRELATION = 0.07
_MOST_CORRELATION = 0.21
_DEVIATION_RTOL = 0.1
_LEAST_DIP = 0.78  # Linear elements give this with about two cells to a length.
_TOO_FAR = 1.5  # The correlation must be measured at a node within so many lengths.
_FINE_STEP = 0.25  # In lengths, this is just over the diagonal of a square with six to a length.

# These depths are as `Calibration` measures them.
_DEPTH_OF_AN_INTERIOR = 0.8
_DEPTH_OF_A_SLAB = 0.7  # The slab is one length thick.
_DEPTH_OF_A_CORNER = 0.48

_MOST_FITS = 5
_FIT_TOLERANCE = 0.01
_MOST_ITERATIVE_NODES = 2_000  # The deviation at every node takes hundreds of solves.


class Root(NamedTuple):
    """The field ``scale A⁻¹ w``, where `solver` inverts A."""

    gamma: float
    delta: float
    solver: Inverse
    scale: np.ndarray | None


def deviation(V: Space, std: Field) -> tuple[float, np.ndarray | None]:
    """A checked `std`, as a number times a profile over the coefficients if it varies."""
    is_number = isinstance(std, fd.Function) and is_real(std.function_space())
    if is_number or not isinstance(std, ufl.classes.Expr) or not ufl.domain.extract_domains(std):
        return positive_number(std, "std"), None
    if not is_nodal(V):
        raise ValueError('A std that varies in space needs a space of values at nodes, such as "CG". Give one number.')
    if V.value_shape and not std.ufl_shape:
        std = std * fd.Constant(np.ones(V.value_shape))
    profile = values(as_field(V, std, "std"))
    if not (isinstance(std, fd.Function) and std.function_space() == V):
        # Where zones meet, a node has several values, and every partition must take the same.
        profile = values(fd.assemble(fd.interpolate(std, V, access=fd.MIN)))
    least = min(V.comm.allgather(profile.min(initial=np.inf)))
    if least <= 0:
        raise ValueError(f"std must be positive at every node, but its least value is {least:g}.")
    return 1.0, profile


def lengths(length: ArrayLike, dimension: int, with_vertical: int) -> np.ndarray:
    """A checked length for each axis. A field that is constant in the vertical has no use for that one."""
    if isinstance(length, fd.Constant):
        length = length.values()
    given = np.array(length, dtype=object).ravel()
    if len(given) not in (1, dimension, with_vertical):
        raise ValueError(f"length must be one number, or one for each of {dimension} axes, not {len(given)}.")
    return np.resize([positive_number(each, "length") for each in given], dimension)


def stretching(lengths: np.ndarray) -> tuple[float, np.ndarray | None]:
    """One length, and the anisotropy of determinant 1 that turns it into these."""
    if np.ptp(lengths) == 0:
        return float(lengths[0]), None
    typical = math.exp(np.log(lengths).mean())
    return typical, np.diag((lengths / typical) ** 2)


def coefficients(dimension: int, std: float, length: float) -> tuple[float, float]:
    """γ and δ in free space.

    There the field is Matérn's with ``κ² = δ/γ`` and ``ν = 2 − d/2``, and has the variance
    ``Γ(ν) / ((4π)^(d/2) κ^(2ν) γ²)``.
    """
    smoothness = 2 - dimension / 2
    kappa = math.sqrt(8 * smoothness) / length
    gamma = math.sqrt(math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2)) / (std * kappa**smoothness)
    return gamma, gamma * kappa**2


def fitted(operator: Elliptic, mass: Sparse, usual: Root, std: float, lengths: np.ndarray) -> Root:
    """The usual field, unless the whole domain is too thin for it. Warns if the result is not the one asked for."""
    calibration = Calibration(operator.V, mass, lengths)
    root = usual
    if operator.tensor is not None:
        # The Robin term is that of the isotropic field in stretched coordinates, so it takes their measure.
        _, measure = _stretched_normal(operator)
        root = root._replace(solver=operator.inverse(root.gamma, root.delta, measure))
    sites, depths = calibration.sites(root.solver, root.delta)
    if _is_flat(operator.V.mesh()) and _is_ample(depths) and calibration.longest_step(sites) < _FINE_STEP:
        return root  # More solves would only confirm it.
    findings = calibration.findings(root.solver, None, sites)
    if _fails_as_thin(findings, depths[0], std):
        deepest = sites[0]
        is_drained = any(finding.at_one_length < _LEAST_CORRELATION for finding in findings)
        if is_drained or not findings[0].is_short:  # A domain that is small every way needs only the scale.
            typical_length, _ = stretching(lengths)
            root = _for_a_thin_domain(operator, calibration, deepest, root, typical_length)
        root = _scaled(operator, calibration, deepest, root, std)
        findings = calibration.findings(root.solver, root.scale, sites)
    worst = max(findings, key=lambda finding: _fault(finding, std))
    if _fault(worst, std) > 1:
        warn(operator.V.comm, _shortfall(worst, std, lengths))
    return root


def _is_flat(mesh: Mesh) -> bool:
    """Whether the mesh cannot close on itself, and so be thin without having walls."""
    return mesh.topological_dimension == mesh.geometric_dimension and mesh.ufl_coordinate_element() in ufl.H1


def _is_ample(depths: np.ndarray) -> bool:
    """Whether the domain has an interior, and no part that is shallower than the corner of a cube."""
    return bool(depths[0] > _DEPTH_OF_AN_INTERIOR and depths.min() > _DEPTH_OF_A_CORNER)


def _fails_as_thin(findings: list[Finding], depth: float, std: float) -> bool:
    """Whether the usual field fails because the domain is thin all over, and not because the mesh is coarse."""
    deepest = findings[0]
    is_smeared = deepest.deviation < std and deepest.at_one_length > _MOST_CORRELATION and not deepest.is_short
    if deepest.distance > _TOO_FAR or is_smeared:
        return False
    if depth < _DEPTH_OF_A_SLAB:
        return any(_fault(finding, std) > 1 for finding in findings)
    # A thin periodic direction has no walls to lower the depth, but it raises the deviation.
    return deepest.deviation > std and _fault(deepest, std) > 1


def _off_in_correlation(finding: Finding) -> float:
    """How far the correlation is from what was asked for: more than 1 is too far."""
    if finding.is_short and finding.at_one_length > _CORRELATION:
        # In a short domain, too high a correlation matters once differences are half their size.
        return -math.log2(max(finding.contrast, TINY))
    return abs(finding.at_one_length - _CORRELATION) / (_MOST_CORRELATION - _CORRELATION)


def _fault(finding: Finding, std: float) -> float:
    """How far a finding is from what was asked for: more than 1 is too far."""
    faults = [
        abs(finding.deviation / std - 1) / _DEVIATION_RTOL,
        _off_in_correlation(finding),
        finding.distance / _TOO_FAR,
        _LEAST_DIP / finding.dip,
    ]
    return float(np.nanmax(faults))


def _shortfall(finding: Finding, std: float, lengths: np.ndarray) -> str:
    """The warning for a prior that is not the one asked for."""
    if np.ptp(lengths) == 0:
        lengths = lengths[:1]
    asked = ", ".join(f"{length:g}" for length in lengths)
    where = ", ".join(f"{coordinate:.7g}" for coordinate in finding.point)
    dip = ""
    if finding.dip < _LEAST_DIP:
        dip = f" (about {finding.dip * finding.deviation / std:.2g} between nodes)"
    correlation = ""
    if finding.distance > 0:
        correlation = (
            f", and the correlation is {finding.correlation:.2g} at {finding.distance:.3g} times the length, where "
            f"about {_CORRELATION} at one length was asked for"
        )
    return (
        f"matern cannot give this prior on this mesh with length={asked}. At ({where}) the deviation is "
        f"{finding.deviation / std:.3g} times std{dip}{correlation}. Either the mesh has fewer than six cells to a "
        "length there (check the units of length, or refine it), or a part of the domain is thinner than the length "
        "(shorten it, or give that part a prior of its own on a Submesh)."
    )


def _stretched_normal(operator: Elliptic) -> tuple[Expression, Expression]:
    """The unit normal in the coordinates in which the field is isotropic, and the boundary's measure in them."""
    normal = fd.FacetNormal(operator.V.mesh())
    if operator.tensor is None:
        return normal, 1.0
    normal = fd.dot(fd.Constant(np.sqrt(operator.tensor)), normal)
    measure = fd.sqrt(fd.dot(normal, normal))
    return normal / measure, measure


def _lone_walls(operator: Elliptic, kappa: float) -> Expression:
    """A weight for the Robin term: 1 on a wall that faces no other within a length, such as a channel's end, else 0.

    Let ``n ⊗ n`` leak in through the boundary. Along its own normal, a wall at a distance W from another then holds
    ``coth(κW/2)`` times as much as a lone one.
    """
    V = operator.V
    normal, measure = _stretched_normal(operator)
    dimension = len(normal)
    first_component = (0,) * len(V.value_shape)
    solver = operator.inverse(1 / kappa, kappa, None)
    # This picks an entry of ``n ⊗ n``, so that one form serves them all.
    entry = fd.Constant(np.zeros((dimension, dimension)))
    leak = operator.on_boundary(fd.dot(normal, fd.dot(entry, normal)) * measure, fd.TestFunction(V)[first_component])
    axes = np.eye(dimension)
    held = 0.0
    for i, j in itertools.combinations_with_replacement(range(dimension), 2):
        entry.assign(np.outer(axes[i], axes[j]))
        load = values(fd.assemble(leak))[:, None]
        response = as_function(V, solver.solve(load))
        copies = 1 if i == j else 2  # The tensor is symmetric.
        held += copies * normal[i] * normal[j] * response[first_component]
    # A lone wall holds 1. The fourth power makes the weight fall quickly from there.
    return measure / fd.max_value(held, 1.0) ** 4


class _Unscaled(Prior):
    """The field ``A⁻¹ w``, as a prior whose deviation can be asked for."""

    def __init__(self, V: Space, solver: Inverse) -> None:
        self._solver = solver
        super().__init__(fd.Function(V))

    def root(self, noise: np.ndarray) -> np.ndarray:
        return self._solver.solve(noise)


def _for_a_thin_domain(operator: Elliptic, calibration: Calibration, site: int, usual: Root, length: float) -> Root:
    """A field with a Robin term on lone walls only, and with κ fitted to the correlation at the site.

    The logarithm of the correlation grows as a power of κ, which gives a fixed-point iteration.
    """
    gamma = usual.gamma
    kappa = math.sqrt(10) / length  # This is between √12 for a channel and √8 for a slab.
    robin = _lone_walls(operator, kappa)
    for _ in range(_MOST_FITS):
        delta = gamma * kappa**2
        solver = operator.inverse(gamma, delta, robin)
        (finding,) = calibration.findings(solver, None, [site])
        correlation = min(finding.at_one_length, 0.9)  # This keeps its logarithm away from zero.
        if math.isnan(correlation) or abs(correlation - _CORRELATION) <= _FIT_TOLERANCE:
            break
        power = 2.0 if finding.is_short else DECAY  # At a short distance, a correlation falls as a parabola.
        ratio = math.log(_CORRELATION) / math.log(correlation)
        kappa *= np.clip(ratio, 0.6, 1.6) ** (1 / power)  # The power law holds only nearby, so a step is limited.
    return Root(gamma, delta, solver, None)


def _scaled(operator: Elliptic, calibration: Calibration, site: int, root: Root, std: float) -> Root:
    """The same correlations, with the deviation `std` at every node or, where that is too costly, at the site."""
    V = operator.V
    if is_nodal(V) and (operator.options.direct or V.dim() <= _MOST_ITERATIVE_NODES):
        return root._replace(scale=std / values(_Unscaled(V, root.solver).std()))
    (finding,) = calibration.findings(root.solver, None, [site])
    return root._replace(scale=np.full(rows(V), std / finding.deviation))
