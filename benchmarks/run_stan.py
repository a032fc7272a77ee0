"""One run of CmdStan for compare.py, on the programs in stan/. $CMDSTAN names its folder."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def compiled(model, folder):
    """Return the executable and the seconds that it took, which are kept for the next seed."""
    program, note = folder / model, folder / f"{model}.seconds"
    if not note.exists():
        shutil.copy(Path(__file__).parent / "stan" / f"{model}.stan", folder)
        start = time.perf_counter()
        command = ["make", "-s", "-C", os.environ["CMDSTAN"], "STANCFLAGS=--O1", str(program)]
        subprocess.run(command, check=True, capture_output=True)
        note.write_text(str(time.perf_counter() - start))
    return program, float(note.read_text())


def main():
    job = json.load(sys.stdin)
    folder = Path(sys.argv[1]).parent
    program, compiling = compiled(job["model"], folder)
    data, output = folder / "data.json", folder / "draws.csv"
    data.write_text(json.dumps(job["data"]))
    command = (
        f"sample num_samples={job['draws']} num_warmup=500 algorithm=hmc "
        f"metric={'dense_e' if job['dense'] else 'diag_e'} random seed={job['seed'] + 1}"
    ).split()
    start = time.perf_counter()
    files = "data", f"file={data}", "output", f"file={output}"
    subprocess.run([program, *command, *files], check=True, capture_output=True)
    seconds = time.perf_counter() - start
    names, *rows = (line for line in output.read_text().splitlines() if not line.startswith("#"))
    own = [not name.endswith("__") for name in names.split(",")]
    draws = np.loadtxt(rows, delimiter=",")[None, :, own]
    np.savez(sys.argv[1], seconds=seconds + compiling, compiling=compiling, parameters=draws)


if __name__ == "__main__":
    main()
