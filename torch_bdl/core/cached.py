"""A `cached_property` that takes no lock, as the standard one does only from Python 3.12.

Before that, all instances share one lock. A property that runs the user's model also waits for
`changes.exclusive`, so two threads could each hold the lock that the other needs.
"""

import functools
from typing import TYPE_CHECKING, Any


class _Unlocked(functools.cached_property):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


if TYPE_CHECKING:
    from functools import cached_property
else:
    cached_property = _Unlocked

__all__ = ["cached_property"]
