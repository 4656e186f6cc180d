"""lsqn's verdicts on problems whose answer is known: by construction, or from HiGHS."""

from collections import Counter, defaultdict

from benchmarks.planted.judge import Verdict
from benchmarks.planted.runs import SETS, run
from benchmarks.report import table

# The number of seeds of each set. A quick run takes this share of them.
COUNTS = {"default": 2000, "named": 1400, "linear": 1000}
QUICK_SHARE = 0.05


def measure(quick: bool) -> str:
    """The counts of the verdicts, for each set and method."""
    counts: dict[tuple[str, str], Counter[Verdict]] = defaultdict(Counter)
    for name, count in COUNTS.items():
        problems = "linear programs" if name == "linear" else "planted"
        for seed in range(round(QUICK_SHARE * count) if quick else count):
            case = SETS[name](seed)
            counts[problems, case.arguments["method"] or "default"][run(case).verdict] += 1
    header = ["Problems", "Method", "Runs", *(verdict.capitalize() for verdict in Verdict)]
    rows = [[*key, own.total(), *(own[v] for v in Verdict)] for key, own in counts.items()]
    return table(header, rows)
