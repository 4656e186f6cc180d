"""The problem of `make run`, with the default threads and with one, under each system BLAS."""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.report import table
from benchmarks.runner import ONE_THREAD

# Where Debian keeps the libraries that CHOLMOD may use.
FOLDERS = {"Reference": ("blas", "lapack"), "OpenBLAS": ("openblas-pthread",)}


def _solve(size: int, settings: dict[str, str]) -> dict[str, float]:
    command = [sys.executable, "-m", "lsqn", "solve", "network-flow", f"--size={size}", "--json"]
    usual = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    done = subprocess.run(command, env=usual | settings, capture_output=True, check=True)
    return json.loads(done.stdout)


def _medians(size: int, settings: list[dict[str, str]], repeats: int) -> list[dict[str, float]]:
    """The run of median time for each of the settings, which take turns."""
    rounds = [[_solve(size, each) for each in settings] for _ in range(repeats)]
    by_setting = zip(*rounds, strict=True)
    return [sorted(runs, key=lambda run: run["seconds"])[repeats // 2] for runs in by_setting]


def measure(quick: bool) -> str:
    """A BLAS that is not installed is left out."""
    rows = []
    for name, folders in FOLDERS.items():
        if paths := [str(path) for f in folders for path in Path("/usr/lib").glob(f"*/{f}")]:
            size, blas = 10**5 if quick else 10**6, {"LD_LIBRARY_PATH": ":".join(paths)}
            runs = _medians(size, [blas, blas | ONE_THREAD], 1 if quick else 3)
            cells = [f"{run['seconds']:.3g} s, {run['nit']}" for run in runs]
            rows.append([name, *cells, f"{runs[0]['seconds'] / runs[1]['seconds']:.2f}"])
    return table(["BLAS of CHOLMOD", "Default threads", "One thread", "Time ratio"], rows)
