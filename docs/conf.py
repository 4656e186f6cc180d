"""The settings of Sphinx, for `make docs`."""

import inspect
import logging
import re
import warnings
from pathlib import Path

from scipy.sparse.linalg import LinearOperator
from sphinx_gallery.scrapers import figure_rst

import lsqn

project, release, author = "lsqn", lsqn.__version__, "The lsqn developers"
copyright = author
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title = "furo", "lsqn"
default_role = "literal"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_default_options = {"members": True}
autodoc_typehints, autodoc_member_order = "none", "bysource"
templates_path = exclude_patterns = ["templates"]
autodoc_mock_imports = ["petsc4py"]
napoleon_use_rtype, napoleon_use_ivar, napoleon_use_param = False, True, False
suppress_warnings = ["config.cache"]  # the functions below cannot be pickled

# The theme turns on all logging, and scikit-fem would then report every assembly.
logging.getLogger("skfem").setLevel(logging.WARNING)

# The members that the reference shows, for the classes that have internal ones too.
SHOWN = {
    "LBFGS": "update reset shifted inverse dense gamma count",
    "KKTInverse": "shifted eigen",
    "NullSpaceProjector": "multipliers minimum_norm solver",
    "SubspaceMatrix": "update extend reset basis reduced dimension",
    "LinearEquality": "A b solver state projector basis",
}


def saved_pictures(block, variables, settings):
    """Move the pictures that an example has saved into the gallery."""
    found = sorted(Path(variables["src_file"]).parent.glob("*.png"))
    places = zip(found, variables["image_path_iterator"], strict=False)
    return figure_rst([str(path.replace(place)) for path, place in places], settings["src_dir"])


def forbid_warnings(settings, name, when):
    """An example that warns fails."""
    if when == "before":
        warnings.simplefilter("error")
    else:
        warnings.filters.pop(0)


sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"pictures\.py",
    "filename_pattern": r"examples.(?!netlib|petsc)",  # those need a download, or PETSc
    "image_scrapers": (saved_pictures,),
    "reset_modules": (forbid_warnings,),
    "reset_modules_order": "both",
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}


def link_to_gallery(app, name, source):
    """In the repository, a page links to an example's file. Here it links to its output too."""
    source[0] = re.sub(r"\]\((?:\.\./)+examples/(\S+)\.py\)", r"](/gallery/\1.rst)", source[0])


def link_to_pages(app, what, name, thing, options, lines):
    """A docstring names a page by its file."""
    lines[:] = [re.sub(r"docs(/[\w/-]+)\.md", r":doc:`\1`", line) for line in lines]


def is_internal(app, what, name, member, skip, options):
    """The methods work in place through further members, which are not for users."""
    owner = app.env.current_document.autodoc_class
    return True if owner in SHOWN and name not in SHOWN[owner].split() else None


def constructor_signature(app, what, name, thing, options, signature, returns):
    """SciPy's `LinearOperator` hides the arguments of a subclass behind its `__new__`."""
    if what == "class" and issubclass(thing, LinearOperator):
        given = list(inspect.signature(thing.__init__).parameters.values())[1:]
        public = [p.replace(annotation=p.empty) for p in given if not p.name.startswith("_")]
        return str(inspect.Signature(public)), None
    return None


def setup(app):
    app.connect("autodoc-skip-member", is_internal)
    app.connect("autodoc-process-signature", constructor_signature)
    app.connect("source-read", link_to_gallery)
    app.connect("autodoc-process-docstring", link_to_pages)
