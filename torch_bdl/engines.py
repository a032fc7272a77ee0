"""Choose the engine of a run, from the kind of model and the options."""

from torch_bdl.network.chains.adamw import AdamWChains
from torch_bdl.network.chains.engine import NetworkChains
from torch_bdl.network.chains.plan import DEFAULT_PLAN, ChainPlan
from torch_bdl.network.target import CHAINS, NetworkTarget
from torch_bdl.run.options import NETWORK_DYNAMICS, Options
from torch_bdl.sampler.engine import Engine
from torch_bdl.target import Target
from torch_bdl.warmup.engines import Classic, ModeSearch


def choose_engine(target: Target, options: Options, plan: ChainPlan = DEFAULT_PLAN) -> Engine:
    """Return the engine. `plan` is used only if the particles are a network's separate chains."""
    asks_for_chains = options.dynamics in NETWORK_DYNAMICS
    if asks_for_chains:
        _check_network_dynamics(target, options)
    # A small network on full batches is sampled as any model is.
    if isinstance(target, NetworkTarget) and (
        asks_for_chains or target.countless_modes or target.stochastic
    ):
        if not options.adapt:
            return Classic(CHAINS)
        return AdamWChains(target, plan) if plan.adamw else NetworkChains(target, plan)
    return ModeSearch() if options.adapt else Classic(usual_particles=None)


def _check_network_dynamics(target: Target, options: Options) -> None:
    if not (options.adapt and isinstance(target, NetworkTarget)):
        raise ValueError(
            f"dynamics={options.dynamics!r} is made for a BayesianNetwork, and tunes itself. For "
            "another model, or in classic(), leave `dynamics` at its default."
        )
    if options.dynamics == "mclmc" and (target.stochastic or target.dim < 2):
        raise ValueError(
            'dynamics="mclmc" needs every row in each gradient, and at least two weights. '
            'Use dynamics="sghmc", or leave batch_size out and pass tensors.'
        )
