"""Count the verdicts on some seeds of one set, and list the seeds of those that are not right."""

import argparse
import sys
from collections import defaultdict

from benchmarks.planted.judge import FAILURES, Verdict
from benchmarks.planted.runs import SETS, run


def main() -> int:
    """The exit status is 1 after a false verdict, an exception or a hang."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.planted", description=__doc__)
    add = parser.add_argument
    add("set", choices=SETS, help="planted problems by the default or each named method, or LPs")
    add("first", type=int, help="the first seed")
    add("count", type=int, help="the number of seeds")
    add("--maxiter", type=int, help="a limit on iterations, in place of that on CPU time")
    add("--verbose", "-v", action="store_true", help="describe each run that is not right")
    arguments = parser.parse_args()

    seeds: dict[Verdict, list[int]] = defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcome = run(case := SETS[arguments.set](seed), arguments.maxiter)
        seeds[outcome.verdict].append(seed)
        if arguments.verbose and outcome.verdict is not Verdict.RIGHT:
            print(f"{seed}: {outcome.verdict}, truly {case.truth.name.lower()}; {case.label}")
            print(f"    {outcome.detail}", flush=True)
    for verdict in filter(seeds.__contains__, Verdict):
        listed = "" if verdict is Verdict.RIGHT else f": {' '.join(map(str, seeds[verdict]))}"
        print(f"{len(seeds[verdict]):6}  {verdict}{listed}")
    return int(any(verdict in seeds for verdict in FAILURES))


if __name__ == "__main__":
    sys.exit(main())
