"""Reading from a taped solve how the user asked for it to be solved."""

import petsctools
from firedrake.adjoint_utils import blocks

from .._blocks.solvers import SolverOptions

_PASSED_ON = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx", "form_compiler_parameters")


def solver_options(block: blocks.GenericSolveBlock) -> SolverOptions:
    """The user's parameters, with those of the command line under their prefix, and null spaces."""
    if isinstance(block, blocks.ProjectBlock):
        return SolverOptions.for_definite(block.function_space, "jacobi")
    given = block.forward_kwargs
    parameters = petsctools.flatten_parameters(given.get("solver_parameters") or {})
    if given.get("options_prefix"):
        parameters = petsctools.OptionsManager(parameters, given["options_prefix"]).parameters
    options = SolverOptions(dict(parameters), **{name: given.get(name) for name in _PASSED_ON})
    options.appctx = {key: value for key, value in (options.appctx or {}).items() if key != "state"}
    return options


def inexactness(tape_blocks: list) -> float:
    """The loosest relative tolerance of any solve."""
    tolerances = [0.0]
    for block in tape_blocks:
        if isinstance(block, blocks.GenericSolveBlock):
            options = solver_options(block)
            tolerances += [float(options.parameters.get("snes_rtol", 0.0)), 0.0 if options.direct else options.rtol]
    return max(tolerances)
