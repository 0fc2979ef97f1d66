"""How a linear PDE is to be solved."""

from dataclasses import dataclass, field

from goed_fd._pde.linalg.direct import is_large_3d
from goed_fd._pde.support.types import NullBasis, Space


@dataclass
class SolverOptions:
    """How the user asked for a PDE to be solved. Without `parameters`, it is factorised."""

    parameters: dict = field(default_factory=dict)
    nullspace: NullBasis = None
    transpose_nullspace: NullBasis = None
    near_nullspace: NullBasis = None
    appctx: dict | None = None
    form_compiler_parameters: dict | None = None
    fixed: bool = False
    """Whether the method stops after a fixed amount of work, converged or not, as ``preonly`` does."""

    @classmethod
    def for_definite(cls, V: Space, preconditioner: str) -> "SolverOptions":
        """The choice for a symmetric positive definite form of our own: a large 3D one is not factorised."""
        return cls({"ksp_type": "cg", "pc_type": preconditioner} if is_large_3d(V) else {})

    @property
    def bases(self) -> tuple[NullBasis, NullBasis, NullBasis]:
        """The null space, that of the transpose, and the near one."""
        return self.nullspace, self.transpose_nullspace, self.near_nullspace

    @property
    def direct(self) -> bool:
        """Whether Firedrake, given these parameters, would solve by factorising."""
        assembled = self.parameters.get("mat_type") not in ("matfree", "nest")
        default = "lu" if assembled else "jacobi"
        return not self.fixed and self.parameters.get("pc_type", default) in ("lu", "cholesky")

    @property
    def key(self) -> tuple:
        """Equal for options that give the same solver."""
        method = None if self.direct else repr((self.parameters, self.appctx, self.fixed))
        return (method, compiler_key(self.form_compiler_parameters), *self.bases)

    @property
    def rtol(self) -> float:
        """The user's tolerance for the Krylov method, or PETSc's default."""
        return float(self.parameters.get("ksp_rtol", 1e-5))


def compiler_key(parameters: dict | None) -> str:
    """Equal for form compiler parameters that give the same numbers."""
    return repr({key: value for key, value in (parameters or {}).items() if key != "scalar_type"})
