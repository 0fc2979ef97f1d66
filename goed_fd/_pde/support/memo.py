"""Results that are worked out once, and then kept."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Results by their keys. If the work is collective, all ranks must ask for the same results in the same order."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, work: Callable[..., T], *arguments: object) -> T:
        """Call ``work(*arguments)`` once for each key."""
        if key not in self._results:
            self._results[key] = work(*arguments)
        return self._results[key]

    def about(self, role: Hashable, subject: object, work: Callable[..., T], *arguments: object) -> T:
        """Call ``work(*arguments)`` once for each role of this very object, whatever others it equals."""
        # The subject is kept with the result, so that no later object can have its id.
        _, result = self.remember((role, id(subject)), lambda: (subject, work(*arguments)))
        return result

    def forget_beyond(self, most: int) -> None:
        """Forget everything, if more than so many results are kept."""
        if len(self._results) > most:
            self._results.clear()
