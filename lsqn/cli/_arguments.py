"""The flags of the command."""

import argparse
from pathlib import Path

from lsqn import __version__
from lsqn.cli._inputs import GENERATED
from lsqn.io.access import MAX_DIMENSION, MAX_ENTRIES
from lsqn.io.readers import FORMATS
from lsqn.linalg.selection import SOLVERS
from lsqn.solver.choice import METHODS

EPILOG = f"""Exit status: 0 solved, 1 not solved, 2 bad input or too little memory, 130
interrupted. A file may declare at most {MAX_DIMENSION:,} rows or columns and {MAX_ENTRIES:,}
entries. A netlib name is looked up in the folder LSQN_NETLIB_DIR, or else downloaded."""


def count(text: str) -> int:
    """A whole number, also written as 1e6."""
    value = float(text)
    if not value.is_integer():
        raise ValueError(text)
    return int(value)


def parser() -> argparse.ArgumentParser:
    """The parser of ``lsqn solve``."""
    top = argparse.ArgumentParser(
        prog="lsqn",
        description="Minimize f(x) under constraints.",
        epilog="As a solver for AMPL: lsqn STUB -AMPL [NAME=VALUE ...]. lsqn -= lists the names.",
    )
    top.add_argument("--version", action="version", version=f"lsqn {__version__}")
    solve = top.add_subparsers(dest="command", required=True).add_parser(
        "solve",
        help="solve a problem from the gallery, from netlib or from a file",
        description="Minimize f(x) subject to Ax = b, or to the rows and bounds of an MPS or LP "
        "file. Unless you give them, f is Rosenbrock's function and b is random. An .nl file "
        "has the whole problem.",
        epilog=EPILOG,
        allow_abbrev=False,
    )
    add = solve.add_argument
    add(
        "problem",
        metavar="PROBLEM",
        help=f"a gallery name ({', '.join(GENERATED)}), a netlib name such as scsd8, a model in "
        f"AMPL's .nl format, or a file with A: {FORMATS}",
    )

    add = solve.add_argument_group("the problem").add_argument
    add("--size", type=count, metavar="N", help="the number of variables of a gallery problem")
    add("--rhs", type=Path, metavar="FILE", help="b, as a table, .npy, .mat or Matrix Market")
    add("--x0", type=Path, metavar="FILE", help="the start, in the same formats")
    add(
        "--objective",
        metavar="MODULE:FUNCTION",
        help="returns (f, gradient), or f alone; the word cost stands for an MPS or LP file's own",
    )
    add(
        "--limits",
        action="store_true",
        help="apply an MPS or LP file's own row senses, right-hand sides and bounds",
    )

    add = solve.add_argument_group("the method").add_argument
    add(
        "--method",
        type=str.lower,
        choices=list(METHODS),
        help="default: ltr-sc, or with --limits interior or active-set",
    )
    add("--solver", type=str.lower, choices=SOLVERS, default="auto", help="the factorization of A")
    add("--gtol", "--tol", type=float, help="the bound on optimality (default: 1e-6, or to suit f)")
    add("--ctol", type=float, help="the bound on violation beyond rounding (default: 1e-8)")
    add("--maxiter", type=count, metavar="N", help="the limit on iterations (default: 100000)")
    add("--maxfun", type=count, metavar="N", help="the limit on evaluations")
    add("--maxtime", type=float, metavar="SECONDS", help="the limit on time")
    add("--memory", type=count, metavar="N", help="the number of stored pairs")

    add = solve.add_argument_group("the output").add_argument
    add("--output", "-o", type=Path, metavar="X.NPY", help="write x here, in NumPy's format")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume from it")
    add("--plot", type=Path, metavar="FILE", help="draw the history, as .png, .pdf or .svg")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--verbose", "-v", action="store_true", help="print every iteration on standard error")
    return top
