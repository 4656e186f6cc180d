"""The matrices of the netlib LP collection, from a folder or from COIN-OR's copy."""

import os
from functools import cache
from importlib.resources import files
from pathlib import Path

from lsqn.gallery._problem import Problem
from lsqn.gallery._rosenbrock import constrained_rosenbrock
from lsqn.io.access import require
from lsqn.io.readers import read_matrix

URL = (
    "https://raw.githubusercontent.com/coin-or-tools/Data-Netlib/"
    "f1cc423067407d55d579c9c35fb01edf860dbc24/"
)
SUFFIX = ".mps.gz"

# Seconds that a silent server is waited for.
TIMEOUT = 20


def netlib_names() -> list[str]:
    """The names of the 91 matrices.

    Examples
    --------
    >>> netlib_names()[:3]
    ['25fv47', '80bau3b', 'adlittle']
    """
    return sorted(_checksums())


def netlib(name: str) -> Problem:
    """Experiment III of Brust, Marcia and Petra: Rosenbrock under a netlib matrix.

    The file is taken from the folder ``LSQN_NETLIB_DIR``. If it is not there, it is downloaded
    once into the user's cache, and checked against its SHA-256 sum.

    examples/netlib.py shows its use.
    """
    return constrained_rosenbrock(read_matrix(locate(name)), name=name.lower())


def locate(name: str) -> Path:
    """The file of a netlib problem, which is downloaded if it has to be."""
    name = name.lower()
    if name not in _checksums():
        raise ValueError(f"{name!r} is not in the netlib collection; see netlib_names()")
    return _local(name) or _download(name)


@cache
def _checksums() -> dict[str, str]:
    lines = files("lsqn.gallery").joinpath("netlib.sha256").read_text().splitlines()
    return {file.removesuffix(SUFFIX): digest for digest, file in map(str.split, lines)}


def _local(name: str) -> Path | None:
    folder = os.environ.get("LSQN_NETLIB_DIR")
    if not folder or not Path(folder).expanduser().is_dir():
        return None
    paths = sorted(Path(folder).expanduser().iterdir())
    return next((p for p in paths if p.name.lower() in (name + SUFFIX, name + ".mps")), None)


def _download(name: str) -> Path:
    file = name + SUFFIX
    url = (os.environ.get("LSQN_NETLIB_URL") or URL).rstrip("/") + "/" + file
    pooch = require("pooch", "netlib", f"downloading {file}")
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        path = pooch.retrieve(
            url,
            known_hash="sha256:" + _checksums()[name],
            fname=file,
            path=os.environ.get("LSQN_CACHE_DIR") or pooch.os_cache("lsqn"),
            downloader=pooch.HTTPDownloader(timeout=TIMEOUT),
        )
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if "SHA256" in str(error) else type(error).__name__
        folder = os.environ.get("LSQN_NETLIB_DIR")
        searched = f" It is not in {folder} either." if folder else ""
        raise OSError(
            f"could not download {url} ({cause}).{searched} Put {file} in a folder and set "
            "LSQN_NETLIB_DIR to that folder, or give the path of the file."
        ) from error
    finally:
        logger.setLevel(level)
    return Path(path)
