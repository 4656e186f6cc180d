"""A picture of a run."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from lsqn.io.access import require
from lsqn.io.atomic import write_atomically

PANELS = (
    ("objective", {"fun": "f"}),
    ("error", {"optimality": "optimality", "constr_violation": "violation"}),
    ("length", {"step_norm": "step", "radius": "radius"}),
)


def plot_history(result: Any, path: str | os.PathLike[str] | None = None) -> Any:
    """Draw f, the two errors and the steps against the iteration. It needs the extra `plot`.

    Parameters
    ----------
    result : OptimizeResult
        From `minimize`.
    path : str or path, optional
        A file to write, in the format of its extension. Without it the figure is one of pyplot's,
        which ``matplotlib.pyplot.show()`` displays.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not (isinstance(result, dict) and "history" in result):
        raise TypeError("result must come from lsqn.minimize, whose results have a history")
    kind = None if path is None else picture_format(Path(path))
    make = _matplotlib("pyplot").figure if path is None else _matplotlib("figure").Figure
    figure, history = make(figsize=(10, 3.2), layout="constrained"), result["history"]
    for axes, (title, curves) in zip(figure.subplots(1, 3), PANELS, strict=True):
        logarithmic = "fun" not in curves or _spans_decades(history["fun"])
        for name, label in curves.items():
            values = history[name]
            shown = np.isfinite(values) & ((values > 0) | (not logarithmic))
            if shown.any():
                marker = "." if len(values) < 60 else ""
                values = np.where(shown, values, np.nan)
                axes.plot(history["nit"], values, marker=marker, label=label)
        axes.set(title=title, xlabel="iteration")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.set_yscale("log" if logarithmic else "linear")
            axes.legend()
    figure.suptitle(f"{result['method']}: {result['status'].name.lower().replace('_', ' ')}")
    if path is not None:
        write_atomically(Path(path), lambda stream: figure.savefig(stream, format=kind, dpi=110))
    return figure


def picture_format(path: Path) -> str:
    """The format that a file's name asks for, if matplotlib writes it."""
    known = _matplotlib("backend_bases").FigureCanvasBase.get_supported_filetypes()
    if (kind := path.suffix.lower().removeprefix(".")) not in {*known} - {"pgf"}:  # needs TeX
        raise ValueError(
            f"cannot write {path}: its extension must be one such as .png, .pdf or .svg"
        )
    return kind


def _spans_decades(values: Any) -> bool:
    return bool(len(values) and 0 < 100 * values.min() < values.max())


def _matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot", "drawing a picture")
