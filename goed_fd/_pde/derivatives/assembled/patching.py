"""Changing a library's attribute for a while."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Set an attribute, and put the old value back whatever happens."""
    is_inherited = isinstance(owner, type) and name not in vars(owner)
    # Through getattr, a class would give a static method without its wrapper, which could not be put back.
    old = vars(owner).get(name) if isinstance(owner, type) else getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if is_inherited:
            delattr(owner, name)
        else:
            setattr(owner, name, old)
