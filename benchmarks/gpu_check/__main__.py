"""Run the package on a device, and check each result against a known answer."""

import argparse
import sys

from benchmarks.gpu_check.table import run_checks

# Each check's function. They are named and not imported, so that no fault in torch, in a driver or
# in the package can stop this process. The slowest are last, and get the time that is left.
CHECKS = {
    "readme": "benchmarks.gpu_check.readme:two_modes",
    "readme_auto": "benchmarks.gpu_check.readme:until_converged",
    "readme_network": "benchmarks.gpu_check.networks:readme_classifier",
    "prior_on_cpu": "benchmarks.gpu_check.models:prior_on_cpu",
    "checkpoint": "benchmarks.gpu_check.readme:resumed",
    "algorithm_1": "benchmarks.gpu_check.moves:algorithm_1",
    "fit_network": "benchmarks.gpu_check.networks:linear_regression",
    "mixture": "benchmarks.gpu_check.models:mixture",
    "large": "benchmarks.gpu_check.models:large",
    "hierarchy": "benchmarks.gpu_check.models:hierarchy",
    "annealed_offspring": "benchmarks.gpu_check.moves:annealed_offspring",
    "annealed_population": "benchmarks.gpu_check.moves:annealed_population",
}
SHORT = ["prior_on_cpu", "checkpoint", "algorithm_1"]


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(CHECKS)}")
    parser.add_argument("--device", default="cuda", help="such as cuda, cuda:1 or cpu")
    parser.add_argument("--seed", type=int, default=0, help="of the data and the sampler")
    parser.add_argument("--short", action="store_true", help=f"only {', '.join(SHORT)}")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in CHECKS]:
        parser.error(f"There is no check {', '.join(unknown)}. Choose from {', '.join(CHECKS)}.")
    names = args.names or (SHORT if args.short else CHECKS)
    return run_checks({name: CHECKS[name] for name in names}, args.device, args.seed)


if __name__ == "__main__":
    sys.exit(main())
