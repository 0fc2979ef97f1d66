"""Choosing the engine that takes the derivatives. Each is imported only when it is chosen."""

import importlib
import os
from functools import cache
from typing import Any

from goed_fd._core.ranks import warn, world
from goed_fd._pde.derivatives.taped import Engine
from goed_fd._pde.versions import NEWEST_TESTED, firedrake_release

ENGINES = ("auto", "assembled", "pyadjoint")


def _module(name: str) -> Any:
    return importlib.import_module(f"goed_fd._pde.derivatives.{name}")


@cache
def _obstacle() -> str | None:
    """Why the assembled engine cannot work with this Firedrake, if it cannot."""
    try:
        release = firedrake_release()
        is_untested = not release or release > NEWEST_TESTED
        _module("assembled.engine").try_out(thoroughly=is_untested)
    except Exception as error:
        return f"The assembled engine cannot attach to this Firedrake ({type(error).__name__}: {error})."
    return None


@cache
def _fall_back(obstacle: str) -> None:
    """Warn, once in a process."""
    warn(world(), f'{obstacle} goed_fd uses engine="pyadjoint", which is much slower. A later goed_fd may attach.')


def engine_named(name: str | None = None) -> Engine:
    """The engine of this name, or else that of ``GOED_ENGINE``, or else ``"auto"``."""
    chosen = (os.environ.get("GOED_ENGINE") or "auto") if name is None else name
    if chosen not in ENGINES:
        setting = "GOED_ENGINE" if name is None else "engine"
        raise ValueError(f"{setting} must be one of {', '.join(map(repr, ENGINES))}, not {chosen!r}.")
    if chosen == "pyadjoint":
        return _module("pyadjoint")
    obstacle = _obstacle()
    if obstacle is None:
        return _module("assembled.engine")
    if chosen == "assembled":
        raise RuntimeError(
            f'{obstacle} Use engine="pyadjoint", or a release of Firedrake that goed_fd was tested with.'
        )
    _fall_back(obstacle)
    return _module("pyadjoint")
