"""Goal-oriented sensor placement for Firedrake models."""

import importlib
from types import ModuleType

from ._support import versions as _versions  # noqa: F401  # isort: skip  # first, as it refuses another Firedrake
from ._api.criteria import AOptimal, Criterion, DOptimal, GlOptimal, GqOptimal, GsOptimal
from ._api.placement import place_sensors
from ._api.problem import InverseProblem
from ._design.design import Design
from ._inference.posterior import Posterior
from ._inference.rehearsal import Rehearsal
from ._priors.base import Prior
from ._priors.bilaplacian import BiLaplacianPrior
from ._priors.joint import JointPrior
from ._priors.modal import ModalPrior, ScalarPrior
from ._priors.quadratic import QuadraticCheck
from ._sensors.sensors import Sensors
from ._support.errors import ModelError, SolveError

__version__ = "0.1.0"
__all__ = [
    "AOptimal",
    "BiLaplacianPrior",
    "Criterion",
    "DOptimal",
    "Design",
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
    "place_sensors",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # matplotlib is slow to import, and a cluster job may never draw
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
