"""Refuse a keyword that `fit_network` does not take, and name those that it does."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from torch_bdl.kernel import BirthDeathLangevin

# The keywords of `**kernel_options` that matter to a fit.
USEFUL = (
    "seed",
    "checkpoint",
    "log_dir",
    "disable_progbar",
    "num_particles",
    "dynamics",
    "step_size",
    "birth_death",
    "hooks",
)
# What other training tools call our keywords, or what to do instead.
INSTEAD = {
    "epochs": "Set the length of the fit with effort or max_seconds.",
    "num_samples": "The fit chooses the number of draws. Keep fewer with posterior.thin().",
    "lr": "The fit chooses its learning rates.",
    "learning_rate": "The fit chooses its learning rates.",
    "batch_size": "The fit chooses it, or takes it from a DataLoader of any but a TensorDataset.",
    "device": "The fit runs on the module's device.",
    "num_chains": "Did you mean num_particles?",
}


def refuse_unknown_keywords(function: Callable[..., Any], given: Iterable[str]) -> None:
    """`given` has the names that `function` collected in its `**kernel_options`."""
    of_kernel = inspect.signature(BirthDeathLangevin).parameters
    unknown = [name for name in given if name not in of_kernel and name not in USEFUL]
    if not unknown:
        return
    own = inspect.signature(function).parameters.values()
    valid = [*(each.name for each in own if each.kind is not each.VAR_KEYWORD), *USEFUL]
    close = difflib.get_close_matches(unknown[0], valid, 1)
    hint = INSTEAD.get(unknown[0], f"Did you mean {close[0]}?" if close else "")
    sentences = f"Unknown option: {', '.join(unknown)}.", hint, "fit_network takes"
    raise TypeError(f"{' '.join(filter(None, sentences))} {', '.join(valid)}.")
