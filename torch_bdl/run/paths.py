"""Turn the user's path into one that names the same place for the whole run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def absolute(path: str | os.PathLike[str]) -> Path:
    """Expand `~`, and make the path independent of the working directory."""
    return Path(os.path.expanduser(os.fsdecode(path))).absolute()


def saved_at(path: str | os.PathLike[str]) -> Path:
    """Like `absolute`, but also find a file that release 0.3 or older put in a folder named `~`."""
    expanded, literal = absolute(path), Path(os.fsdecode(path))
    if os.path.isfile(literal) and not os.path.exists(expanded):
        return literal.absolute()
    return expanded


def absolute_paths(options: Mapping[str, Any]) -> dict[str, Path]:
    """Return those of the kernel's `options` that are paths, as absolute paths."""
    return {
        name: locate(options[name])
        for name, locate in (("checkpoint", saved_at), ("log_dir", absolute))
        if options.get(name) is not None
    }
