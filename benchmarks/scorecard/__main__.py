"""Sample posteriors with known answers, and compare the results with the baseline."""

import argparse
import json
import secrets
import sys
import time
from pathlib import Path

import torch

from benchmarks.scorecard import jumps, mixtures, modes, plain
from benchmarks.scorecard.compare import Result, regressions
from benchmarks.scorecard.run import run

CASES = {make.__name__: make for kind in (plain, modes, mixtures, jumps) for make in kind.CASES}
BASELINE = Path(__file__).with_name("baseline.json")
# The cases' own limits add up to less. Second tries get the CPU seconds that are left.
TOTAL_SECONDS = 870


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.scorecard", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6), help="default: fresh")
    parser.add_argument("--write-baseline", action="store_true", help="accept these results")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in CASES]:
        parser.error(f"There is no case {', '.join(unknown)}. Choose from {', '.join(CASES)}.")
    torch.set_num_threads(1)
    stored = json.loads(BASELINE.read_text()) if BASELINE.exists() else {}
    baseline = {name: Result(**fields) for name, fields in stored.items()}

    print(f"Seed {args.seed}. Repeat it with --seed {args.seed}.")
    print(
        f"{'case':16}{'verdict':13}{'gradients':>11}  {'back end':13}{'least ESS':>9}{'CPU s':>7}"
    )
    results = {name: _run_and_print(name, args.seed) for name in args.names or CASES}
    if args.write_baseline:
        merged = baseline | results
        kept = {name: merged[name]._asdict() for name in CASES if name in merged}
        BASELINE.write_text(json.dumps(kept, indent=1) + "\n")
        print(f"Wrote {BASELINE}.")
        return 0

    failures = []
    for name, result in results.items():
        found = regressions(result, baseline.get(name))
        may_be_chance = result.verdict not in ("silent", "crash")
        if found and may_be_chance and time.process_time() < TOTAL_SECONDS - 1:
            print(f"Trying {name} on seed {args.seed + 1}: {'; '.join(found)}.")
            found = regressions(_run_and_print(name, args.seed + 1), baseline.get(name))
        if found:
            failures.append(f"Regression in {name}: {'; '.join(found)}.")
    if missing := [name for name in results if name not in baseline]:
        print(f"With no baseline, only the verdict was judged for: {', '.join(missing)}.")
    print("\n".join(failures) or "No regression.")
    return 1 if failures else 0


def _run_and_print(name: str, seed: int) -> Result:
    start = time.process_time()
    result, remark = run(CASES[name], seed, max(TOTAL_SECONDS - start, 1))
    figures = f"{result.gradients:11,}  {result.backend:13}{result.ess:9,}"
    seconds = time.process_time() - start
    print(
        f"{name:16}{result.verdict:13}{figures}{seconds:7.1f}  {remark:.150}".rstrip(), flush=True
    )
    return result


if __name__ == "__main__":
    sys.exit(main())
