"""Convert a checkpoint of format 1, which stored each object's class name under "type"."""

from collections.abc import Mapping
from typing import Any

import torch

from torch_bdl.core.gaussians import Gaussians
from torch_bdl.run.stored.schema import write

SAMPLING = ("Sampling", "Tapering", "MinibatchSampling")


def migrated(old: Mapping[str, Any]) -> dict[str, Any]:
    """Return format 2. A run past warm-up continues; a run in warm-up keeps only its particles."""
    state = old["state"]
    progress, stage = state["progress"], state["progress"]["stage"]
    sampling = None
    if stage["type"] in SAMPLING:
        sampling = {key: _without_types(stage[key]) for key in ("ensemble", "tuning", "findings")}
        sampling["tuning"]["retry"] = sampling["tuning"].pop("refined")
        if stage["type"] == "Tapering":
            sampling["tuning"]["tapered_from"] = progress["sweeps"] - stage["sweeps"]
    return {key: old[key] for key in ("fingerprint", "probe", "drawn", "draws") if key in old} | {
        "version": 2,
        "settings": _without_types(old["settings"]),
        "progress": {
            key: _without_types(progress[key]) for key in ("seed", "budget", "sweeps", "total")
        },
        "particles": stage["ensemble"]["positions"],
        "potentials": stage["ensemble"]["potentials"],
        "sampling": sampling,
        "warm_up": None if sampling else {"revision": 0},
        "report": _without_types(state["journal"]),
        "hand_outs": {"count": state["hand_outs"]}
        | {key: state[key] for key in ("owed", "diverged", "divergent_draws")},
    }


def _without_types(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_types(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value["type"] == "Gaussians":
        return _gaussians(*(value[key] for key in ("weights", "means", "factors", "period")))
    return {key: _without_types(item) for key, item in value.items() if key != "type"}


def _gaussians(
    weights: torch.Tensor, means: torch.Tensor, factors: torch.Tensor, period: torch.Tensor | None
) -> dict[str, Any]:
    """Convert Gaussians: format 1 stored a full factor of each covariance, or its diagonal."""
    if factors.dim() == 3:
        return write(Gaussians.from_factors(weights, means, factors, period))
    return write(Gaussians.from_scales(means, factors, period).weighted(weights))
