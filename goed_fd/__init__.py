"""Goal-oriented sensor placement for Firedrake models.

Candidates, saved criteria, searches and designs need only NumPy and SciPy. Firedrake is imported when a name that
needs it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from goed_fd._core.candidates.sensors import Sensors
from goed_fd._core.criteria.criterion import Criterion, load
from goed_fd._core.criteria.matrices import from_matrices
from goed_fd._core.designs.design import Design
from goed_fd._core.errors import ModelError
from goed_fd._core.forecast import Forecast
from goed_fd._core.lazy import pde_module as _pde_module
from goed_fd._core.placement import place_sensors

if TYPE_CHECKING:
    from goed_fd import plot as plot
    from goed_fd._pde.criteria import AOptimal, DOptimal, ExceedanceOptimal, GlOptimal, GqOptimal, GsOptimal
    from goed_fd._pde.inference.posterior import Posterior
    from goed_fd._pde.inference.rehearsal import Rehearsal
    from goed_fd._pde.priors.base import Prior
    from goed_fd._pde.priors.bilaplacian import BiLaplacianPrior
    from goed_fd._pde.priors.joint import JointPrior
    from goed_fd._pde.priors.modal import ModalPrior, ScalarPrior
    from goed_fd._pde.priors.quadratic import QuadraticCheck
    from goed_fd._pde.problem import InverseProblem
    from goed_fd._pde.support.errors import SolveError

__version__ = "1.0.0"
__all__ = [
    "AOptimal",
    "BiLaplacianPrior",
    "Criterion",
    "DOptimal",
    "Design",
    "ExceedanceOptimal",
    "Forecast",
    "GlOptimal",
    "GqOptimal",
    "GsOptimal",
    "InverseProblem",
    "JointPrior",
    "ModalPrior",
    "ModelError",
    "Posterior",
    "Prior",
    "QuadraticCheck",
    "Rehearsal",
    "ScalarPrior",
    "Sensors",
    "SolveError",
    "from_matrices",
    "load",
    "place_sensors",
]
_PDE_MODULES = {
    **dict.fromkeys(("AOptimal", "DOptimal", "ExceedanceOptimal", "GlOptimal", "GqOptimal", "GsOptimal"), "criteria"),
    "BiLaplacianPrior": "priors.bilaplacian",
    "InverseProblem": "problem",
    "JointPrior": "priors.joint",
    "ModalPrior": "priors.modal",
    "Posterior": "inference.posterior",
    "Prior": "priors.base",
    "QuadraticCheck": "priors.quadratic",
    "Rehearsal": "inference.rehearsal",
    "ScalarPrior": "priors.modal",
    "SolveError": "support.errors",
}


def __getattr__(name: str) -> Any:
    if name == "plot":  # matplotlib is slow to import, and a cluster job may never draw
        return importlib.import_module(".plot", __name__)
    if name in _PDE_MODULES:
        globals()[name] = getattr(_pde_module(_PDE_MODULES[name], f"goed_fd.{name}"), name)
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "plot"})
