"""Evaluation counts beside Tables 5.5 to 5.7 of Lalee, Nocedal and Plantenga (1998)."""

from benchmarks import s2mpj
from benchmarks.report import table
from lsqn import gallery

# The paper's evaluations of f and c: with exact Hessians, and with L-BFGS. For the large problems
# it is the best of the three vertical steps.
SMALL = {
    **{"BT1": (51, 12), "BT2": (13, 16), "BT4": (7, 12), "BT5": (7, 10), "BT6": (17, 19)},
    **{"BT7": (36, 361), "BT8": (10, 13), "BT11": (7, 12), "BT12": (6, 9), "HS6": (30, 20)},
    **{"HS7": (8, 15), "HS9": (6, 6), "HS26": (16, 42), "HS27": (39, 25), "HS39": (17, 26)},
    **{"HS40": (4, 7), "HS42": (5, 8), "HS77": (11, 23), "HS78": (5, 8), "HS79": (6, 12)},
    **{"HS100LNP": (11, 18)},
}
LARGE = {
    **{"genhs28": (4, 8), "hager2": (5, 8), "orthregc": (26, 73), "orthregd": (8, 11)},
    **{"dtoc3": (6, 9), "dtoc4": (5, 7), "dtoc5": (6, 8), "dtoc6": (27, 89), "bratu": (5, "-")},
}

# The paper has 30 points to a side. A factorization of that size takes minutes on reference BLAS.
SIZES = {"bratu": (17,)}


def measure(quick: bool) -> str:
    rows = []
    for name, published in [*SMALL.items(), *LARGE.items()][:: 4 if quick else 1]:
        problem = (
            s2mpj.load(name) if name in SMALL else getattr(gallery, name)(*SIZES.get(name, ()))
        )
        results = [problem.solve(exact=exact, method="byrd-omojokun") for exact in (True, False)]
        exact, limited = (result.nfev if result.success else "failed" for result in results)
        figures = [f"{results[0].fun:.6g}", exact, published[0], limited, published[1]]
        rows.append([name.upper(), len(problem.x0), *figures])
    return table(["Problem", "n", "f", "Exact Hessians", "Paper", "L-BFGS", "Paper"], rows)
