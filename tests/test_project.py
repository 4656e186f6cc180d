"""The layout, the public surface, and the code that the docs show."""

import ast
import importlib
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from benchmarks import page as benchmarks_page

ROOT = Path(__file__).parent.parent
# "" stands for the modules at the root.
LAYERS = [
    *("_status", "_clock", "_warnings", "linalg", "operators", "subproblems", "kkt", "model"),
    *("io", "problem", "hessians", "globalization", "driver", "methods", "sensitivity"),
    *("solver", "fitting", ""),
    *("interfaces", "gallery", "cli", "__main__"),
]

PUBLIC = {
    "lsqn": "LinearEquality NonlinearEquality Solver Status check_derivatives minimize operators "
    "least_squares plot_history scipy_method subproblems",
    "lsqn.interfaces.casadi": "nlpsol solve",
    "lsqn.interfaces.cyipopt": "CyIpoptEvaluationError INF Problem minimize_ipopt "
    "IPOPT_VERSION IpoptProblemWrapper set_logging_level",
    "lsqn.interfaces.jax": "argmin minimize",
    "lsqn.interfaces.pyadjoint": "minimize",
    "lsqn.interfaces.pyomo": "Solver",
    "lsqn.operators": "LBFGS KKTInverse NullSpaceBasis NullSpaceProjector SubspaceMatrix",
    "lsqn.subproblems": "CDTStep Step cdt dogleg euclidean more_sorensen "
    "projected_cg shape_changing steihaug",
    "lsqn.gallery": "Problem banded constrained_rosenbrock experiment_1 experiment_2 netlib "
    "netlib_names network_flow read_matrix rosenbrock NonlinearProblem bratu dtoc3 dtoc4 dtoc5 "
    "dtoc6 genhs28 hager2 orthregc orthregd allocation linear_program poisson_control "
    "heat_control raking transport "
    "torsion journal_bearing obstacle nonnegative_least_squares heat_sink mbb_beam power_flow",
}


def layer(module):
    name = [*module.split("."), ""][1]
    return LAYERS.index(name if name in LAYERS else "")


def python(*arguments):
    done = subprocess.run(
        [sys.executable, "-W", "error", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def imports():
    """For each module, those of the package that it imports, also for types or in a function."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "lsqn").rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else node.module for name in names}
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
                graph[module].add(getattr(node.args[0], "value", None))
    return {module: names & paths.keys() for module, names in graph.items()}


def test_imports_point_only_down():
    for module, names in imports().items():
        for name in names:
            assert layer(name) <= layer(module), f"{module} imports {name}"


def test_no_imports_form_a_circle():
    TopologicalSorter(imports()).prepare()  # its CycleError names the modules


def test_no_folder_has_more_than_twelve_modules():
    counts = Counter(path.parent for path in (ROOT / "lsqn").rglob("*.py") if path.stem[:2] != "__")
    assert max(counts.values()) <= 12, counts.most_common(1)


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these(module):
    assert sorted(importlib.import_module(module).__all__) == sorted(PUBLIC[module].split())


def test_optional_packages_are_not_imported_before_use():
    code = (
        "import sys, scipy.optimize; old = {*sys.modules}; import lsqn.cli, lsqn.interfaces.cyipopt"
    )
    loaded = python("-c", code + "; print(*{*sys.modules} - old)").split()
    assert "lsqn" in loaded
    assert not {
        "sksparse",
        "highspy",
        "pooch",
        "scipy.io",
        "pyamg",
        "matplotlib",
        "mpi4py",
        "numba",
        "jax",
        "casadi",
        "pyomo",
        "cyipopt",
    } & set(loaded)


@pytest.mark.parametrize(
    ("extra", "missing"),
    [
        ("jax", "jax"),
        ("jax", "asdex"),
        ("casadi", "casadi"),
        ("pyomo", "pyomo"),
        ("pyomo", "casadi"),
    ],
)
def test_a_missing_library_is_named_with_its_extra(extra, missing):
    code = f"import sys; sys.modules[{missing!r}] = None; import lsqn.interfaces.{extra}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f"needs {missing}: install lsqn's `{extra}` extra" in done.stderr


def test_the_netlib_example(netlib_dir):
    """`make docs` runs the others, which need no data, and fails if one of their checks does."""
    assert python(ROOT / "examples" / "netlib.py")


def code_of(page):
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if code_of(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_code_in_the_docs_prints_what_its_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code := code_of(page), {"__name__": "__main__"})
    printed = capsys.readouterr().out.splitlines()
    assert printed == re.findall(r"(?m)^print\(.*\)  # (.*)$", code)


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_the_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        prose = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)


@pytest.mark.parametrize(
    ("record", "owner"),
    [("progress", "progress.py"), ("aim", "tolerance.py"), ("schedule", "rescaling.py")],
)
def test_one_module_writes_each_record_of_a_run(record, owner):
    writers = {
        path.name
        for path in (ROOT / "lsqn").glob("[dms]*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value).rpartition(".")[2] == record
    }
    assert writers == {owner}


def test_the_page_of_benchmarks_is_that_of_the_results():
    assert benchmarks_page.PAGE.read_text(encoding="utf-8") == benchmarks_page.render(
        benchmarks_page.load()
    )
