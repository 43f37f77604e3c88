"""A filter's weights mean something only with the basis that it was made with."""

from typing import Any

import numpy as np


class Immutable:
    """Each attribute can be set once, and its arrays become read-only copies."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            self.__delattr__(name)
        super().__setattr__(name, freeze(value))

    def __delattr__(self, name: str) -> None:
        raise AttributeError(
            f"a {type(self).__name__} cannot be changed, since filters depend on it. "
            f"For another {name}, make a new one"
        )

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        for name, value in attributes.items():
            setattr(self, name, value)


def freeze(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return tuple(map(freeze, value)) if type(value) in (list, tuple) else value
