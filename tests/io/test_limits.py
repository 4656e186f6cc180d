"""Memory and time follow what a file holds, and not what its header declares."""

import gzip
import os
import subprocess
import sys

import pytest

from tests.reference import python_after

BANNER = b"%%MatrixMarket matrix coordinate real general\n"

# Members of a gzip may follow each other. All but the first unpack to 1.125 GiB.
SOME_ENTRIES = gzip.compress(b"1 1 1.0\n" * 2**20) * 16
ENTRIES = SOME_ENTRIES * 9
ONE_LINE = gzip.compress(b"1" * 2**23) * 144

FILES = {
    "over the limit.mtx.gz": (gzip.compress(BANNER + b"900000000 2 1\n") + ENTRIES, "too large"),
    "more than declared.mtx.gz": (gzip.compress(BANNER + b"2 2 1\n") + ENTRIES, "declares 1 entr"),
    "one line.mtx.gz": (gzip.compress(BANNER) + ONE_LINE, "a line of more than"),
    "not a problem.mps.gz": (SOME_ENTRIES, "not an MPS file"),
    "not a problem.lp.gz": (SOME_ENTRIES, "not in the LP format"),
    "over the limit.mps.gz": (ENTRIES, "the limit of 1 GiB"),
    "over the limit.nl.gz": (ENTRIES, "the limit of 1 GiB"),
    "not an array.npy.gz": (ENTRIES, "not in NumPy's"),
    "tall.mtx": (BANNER + b"90000000 3 1\n2 2 5\n", "only 1 entries"),
    "wide.mtx": (BANNER + b"3 90000000 1\n2 2 5\n", "only 1 entries"),
    "short.mtx": (BANNER + b"9 9 900000000\n2 2 5\n", "truncated"),
    "dense.mtx": (BANNER.replace(b"coordinate", b"array") + b"30000 30000\n1\n", "truncated"),
}


CAPS = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
@pytest.mark.parametrize("name", FILES)
def test_a_file_is_refused_under_caps_on_memory_and_time(write, name):
    data, cause = FILES[name]
    done = subprocess.run(
        [*python_after(CAPS), "-m", "lsqn", "solve", write(name, data)],
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert cause in done.stderr
