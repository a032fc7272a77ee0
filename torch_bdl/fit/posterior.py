"""What `fit_network` returns."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.core.changes import exclusive
from torch_bdl.core.threads import entry_point
from torch_bdl.fit import thinning
from torch_bdl.fit.calibration import Uncertainty, uncertainty
from torch_bdl.fit.copying import own_copy
from torch_bdl.fit.joint import JointPrediction
from torch_bdl.fit.judge import FitReport
from torch_bdl.fit.members import chosen_members
from torch_bdl.fit.plain_module import PosteriorModule, check_module
from torch_bdl.fit.same_module import ModuleCheck, disguised_check, renewed
from torch_bdl.fit.scores import figures_of, scored_task
from torch_bdl.fit.state_dicts import BROUGHT
from torch_bdl.fit.thinning import HeldOut
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import MODULE_LOCK
from torch_bdl.network.inputs import mapped
from torch_bdl.network.layers import WITHOUT_RULES
from torch_bdl.network.likelihoods import NAMED, Likelihood, Units
from torch_bdl.network.predict import Prediction, prediction_at
from torch_bdl.run.options import is_number
from torch_bdl.run.stored.disk import save_whole
from torch_bdl.run.stored.schema import write
from torch_bdl.target.fingerprint import digest

FORMAT, VERSION = "torch-bdl posterior", 3


class Posterior:
    """Draws of a network's weights, which make calibrated predictions.

    Get one from `fit_network`, `from_weights` or `load_posterior`, and do not construct it
    yourself. It has its own copy of the module. `predict` and `uncertainty` treat each row by
    itself. `outputs` and `sample` are joint over the rows. To serve it, use `thin` and `as_module`.

    Threads can share a posterior, but run one at a time. It keeps the held-out rows in memory for
    `thin`, and never saves them.

    Attributes:
        samples: `{parameter name: tensor}` with shapes `(draws, *shape)`, and `"noise_scale"` for
            the Gaussian likelihood. Another likelihood's parameters have names such as
            `"likelihood.dispersion"`. The draws are not calibrated. If the fit rescaled the
            targets, they describe the rescaled targets.

    Examples:
        >>> import torch
        >>> from torch_bdl import fit_network
        >>> x = torch.randn(200, 1)
        >>> y = 2 * x + 0.1 * torch.randn(200, 1)
        >>> posterior = fit_network(torch.nn.Linear(1, 1), (x, y), effort=0.1, disable_progbar=True)
        >>> new = torch.tensor([[0.5], [1.0]])
        >>> posterior.predict(new).mean.round()
        tensor([1., 2.])
        >>> posterior.sample(new, 5).shape, posterior.uncertainty(new).epistemic.shape
        (torch.Size([5, 2]), torch.Size([2]))
    """

    # Defaults for an older pickle, which lacks these attributes.
    _layout, _check = BatchLayout(), cast("ModuleCheck | None", None)
    _chains, _held_out = cast("int | None", None), cast("HeldOut | None", None)

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        samples: Mapping[str, Tensor],
        sharpness: float,
        units: Units | None,
        report: FitReport,
        layout: BatchLayout,
        check: ModuleCheck | None,
        *,
        chains: int | None = None,
        held_out: HeldOut | None = None,
    ) -> None:
        self.samples = dict(samples)
        self._module, self._likelihood, self._report = module, likelihood, report
        self._sharpness, self._units = sharpness, units
        self._layout, self._check = layout, check
        self._chains, self._held_out = chains, held_out

    @classmethod
    @entry_point
    @torch.inference_mode(False)
    def from_weights(
        cls,
        module: nn.Module,
        state_dicts: Iterable[Mapping[str, Tensor]],
        validation: Any,
        likelihood: str | Callable[[Tensor], Distribution] = "gaussian",
    ) -> "Posterior":
        """Make a calibrated posterior from weights that you have trained.

        They may be an ensemble's members, or snapshots of one training run. They are not posterior
        draws, and `report()` says so.

        Birth-death removes a member if the held-out score is clearly better without it. It also
        removes one that is clearly 0.1 nats per target behind the best, unless it clearly helps.
        Repeated members, and those with NaN or infinite weights, are left out with a warning. The
        rest get equal weights. Weights that all members share are held once.

        Args:
            module: A module built like the members. It is not modified.
            state_dicts: One for each member, in a list or from a generator. Each is copied as it
                arrives, so a generator may yield a live `module.state_dict()`. Each must hold the
                module's trainable parameters. Frozen ones and buffers default to the module's, and
                may differ between members. Integer buffers may not, except batch norm's counter. A
                prefix such as `"module."`, `"_orig_mod."` or `"model."` is ignored.
            validation: Rows that no member has trained on: `(x, y)`, a `Dataset` or a `DataLoader`.
                y is in the units of the module's outputs.
            likelihood: As for `fit_network`. Its parameters, such as a noise sd, are fitted on the
                validation rows.

        Returns:
            The posterior, with one draw for each member that was kept.

        Raises:
            ValueError: If a state dict does not fit the module, or every member has diverged.

        Examples:
            >>> import torch
            >>> x = torch.randn(200, 1)
            >>> validation = x, 2 * x + 0.1 * torch.randn(200, 1)
            >>> members = [{"weight": torch.tensor([[slope]])} for slope in (1.99, 2.01, -5.0)]
            >>> module = torch.nn.Linear(1, 1, bias=False)
            >>> Posterior.from_weights(module, members, validation)
            Posterior(draws=2, weights=1)
        """
        found = chosen_members(module, state_dicts, validation, likelihood)
        return cls(
            found.module,
            found.likelihood,
            found.samples,
            found.sharpness,
            None,
            found.report,
            found.layout,
            disguised_check(found.module, found.samples, found.inputs),
            chains=len(next(iter(found.samples.values()))),
            held_out=HeldOut.of(found.task, None, seen=False),
        )

    def predict(self, x: Any) -> Distribution:
        """Return the calibrated predictive distribution of y, for each row by itself.

        Args:
            x: Inputs of shape `(rows, ...)`, or a dataset or loader. A loader that shuffles is read
                in the order of its dataset. If x requires a gradient, the result has one.

        Returns:
            A `Categorical`, with the classes last, or a `Bernoulli` for those likelihoods.
            Otherwise a mixture over the draws, with batch shape `(rows,)` and with `mean`,
            `stddev`, `log_prob` and `sample`. A mixture of single numbers has `cdf` and `icdf`,
            even if torch's distribution does not. Where no formula is known, the density is
            integrated, to about 0.001.
        """
        return self._likelihood.calibrated(self._prediction_at(x), self._sharpness, self._units)

    def outputs(self, x: Any) -> Tensor:
        """Return the module's outputs at each draw of the weights.

        The outputs are calibrated, and a regression's are in the units of y. Their equally weighted
        mixture is `predict(x)`. They are differentiable in x.

        Args:
            x: Inputs, as for `predict`.

        Returns:
            A tensor of shape `(draws, rows, ...)`.

        Raises:
            ValueError: If the result would not fit in memory.
        """
        return JointPrediction(self._prediction_at(x), self._sharpness, self._units).outputs()

    @exclusive()  # for the global random generator
    def sample(self, x: Any, count: int) -> Tensor:
        """Draw y jointly for all rows, with observation noise.

        Each sample uses one draw of the weights for all rows. A single row follows `predict(x)`.

        Args:
            x: Inputs, as for `predict`.
            count: The number of samples.

        Returns:
            A tensor of shape `(count, rows, ...)`.

        Raises:
            ValueError: If the result would not fit in memory.
        """
        if not is_number(count, Integral) or count < 1:
            raise ValueError(f"count is {count!r}. Give a positive integer, such as 100.")
        return JointPrediction(self._prediction_at(x), self._sharpness, self._units).sample(
            int(count)
        )

    def uncertainty(self, x: Any) -> Uncertainty:
        """Split each row's predictive uncertainty into an aleatoric and an epistemic part.

        Args:
            x: Inputs, as for `predict`.

        Returns:
            The fields `total`, `aleatoric` and `epistemic`, each of shape `(rows,)`. They are
            entropies in nats for a classifier, and otherwise variances.
        """
        return uncertainty(self._prediction_at(x), self._sharpness, self._units)

    def report(self) -> FitReport:
        """Describe the fit.

        Returns:
            The scores on held-out rows, any warnings, and notes on what was chosen and what is
            approximate.
        """
        return self._report

    @entry_point
    @torch.inference_mode(False)
    def evaluate(self, data: Any) -> dict[str, float]:
        """Score the calibrated predictions on rows of your choice. Nothing is fitted to them.

        The scores use the fit's class weights, but no row weights.

        Args:
            data: `(x, y)`, a `Dataset` or a `DataLoader`.

        Returns:
            The scores of `report().held_out`, on these rows.
        """
        task = scored_task(self._module, self._likelihood, data, "data", self._layout)
        prediction = Prediction(task, self._likelihood, self.samples)
        return figures_of(prediction, self._sharpness, self._units, task.targets)

    @entry_point
    @torch.inference_mode(False)
    def thin(self, draws: int) -> "Posterior":
        """Return a smaller and faster posterior. This one is not changed.

        The draws are chosen across the chains, and calibrated again, on the held-out rows and on
        targets simulated there from all the draws. The simulated targets count as 500 more rows.
        The report then has new scores, which are optimistic. If the draws trained on the held-out
        rows, only the simulated targets are used, and the report keeps its scores.

        A loaded or unpickled posterior has no held-out rows, so it takes evenly spread draws and
        keeps its calibration and scores. It is therefore better to thin before you save.

        Args:
            draws: The number of draws to keep. One for each chain, usually 8, is often enough.

        Returns:
            A new posterior with that many draws. Its report says how they were chosen.

        Raises:
            ValueError: If this posterior has fewer draws.
        """
        total = len(next(iter(self.samples.values())))
        if not is_number(draws, Integral) or not 1 <= draws <= total:
            raise ValueError(
                f"draws is {draws!r}, and the posterior has {total}. Give an integer from 1 to "
                f"{total}."
            )
        chains = self._chains or thinning.chains_in(self._report, total)
        whole = thinning.Whole(self.samples, chains, self._sharpness, self._report)
        kept = thinning.thinned(whole, int(draws), self._likelihood, self._held_out)
        new = copy.copy(self)
        new.samples, new._chains, new._sharpness, new._report = kept
        new._held_out = self._held_out
        if self._check is not None:
            new._check = renewed(self._check, self._module, new.samples)
        return new

    @torch.inference_mode(False)
    def to(self, device: torch.device | str | int) -> "Posterior":
        """Move the posterior to a device, in place, as `nn.Module.to` does.

        Its held-out rows, and a likelihood function's own tensors, stay where they were.

        Args:
            device: Such as `"cpu"` or `"cuda"`.

        Returns:
            This posterior.
        """
        if not isinstance(device, torch.device | str | int):
            raise TypeError(f'device is {device!r}. Give a device, such as "cpu" or "cuda".')

        def moved(value: Tensor) -> Tensor:
            return value.to(device)

        # A copy, because a thinned posterior shares the module with its parent.
        module = own_copy(self._module).to(device)
        samples = mapped(moved, self.samples)
        units = self._units and Units(*map(moved, self._units))
        check = self._check and ModuleCheck(**mapped(moved, self._check._asdict()))
        self._module, self.samples, self._units, self._check = module, samples, units, check
        return self

    @torch.inference_mode(False)
    def as_module(self) -> nn.Module:
        """Return a module that makes the calibrated predictions, for serving or `torch.export`.

        It runs one member for each draw, so call `thin` first. The members share one copy of the
        frozen weights. Frozen layers at the start of an `nn.Sequential` run once, and any others
        once for each draw. It stays in eval mode, and its parameters need no gradient. Once
        exported, it needs nothing of this package.

        Returns:
            A module that takes tensors as your module does, or as one tuple or dict. A classifier's
            returns log probabilities of shape `(rows, ..., classes)`, where `"bernoulli"` has the
            classes 0 and 1. Any other returns `(mean, sd)`, as in `predict(x)`.

        Raises:
            TypeError: If the likelihood is a function whose distribution has no mean and sd.
        """
        module = PosteriorModule(
            self._module, self._likelihood, self.samples, self._sharpness, self._units
        )
        if self._check is not None:
            module.adapt_to(self._check.inputs)
            check_module(module, self._check.inputs, self.predict(self._check.inputs))
        return module

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the posterior, for `load_posterior`.

        The file does not hold the module's code, its frozen weights or the held-out rows. After
        `from_weights` it holds the weights that all members share, unless the module had them
        already as frozen weights.

        Args:
            path: The file to write.
        """
        name = {kind: name for name, kind in NAMED.items()}.get(type(self._likelihood))
        with MODULE_LOCK:
            buffers = {key: write(value) for key, value in self._module.named_buffers()}
            brought = getattr(self._module, BROUGHT, ())
            buffers |= {key: write(self._module.get_parameter(key)) for key in brought}
            frozen = frozen_digest(self._module)
        content = {
            "format": FORMAT,
            "version": VERSION,
            "likelihood": name,
            "likelihood_options": self._likelihood.options(),
            "samples": {key: write(value) for key, value in self.samples.items()},
            "buffers": buffers,
            "frozen": frozen,
            "check": self._check and mapped(write, self._check._asdict()),
            "layer_rules": not getattr(self._module, WITHOUT_RULES, False),
            "layout": dict(vars(self._layout)),
            "chains": self._chains,
            "sharpness": self._sharpness,
            "units": write(self._units),
            "report": dict(vars(self._report)),
        }
        save_whole(content, path, f"The posterior {str(path)!r}")

    def __repr__(self) -> str:
        first = next(iter(self.samples.values()))
        names = dict(self._module.named_parameters())
        weights = sum(value[0].numel() for site, value in self.samples.items() if site in names)
        return f"Posterior(draws={len(first)}, weights={weights})"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the user's held-out rows out of a pickle."""
        return {**vars(self), "_held_out": None}

    def _prediction_at(self, x: Any) -> Prediction:
        return prediction_at(self._module, self._likelihood, self.samples, x, self._layout)


def frozen_digest(module: nn.Module) -> str:
    frozen = {name: p for name, p in module.named_parameters() if not p.requires_grad}
    return digest(frozen)
