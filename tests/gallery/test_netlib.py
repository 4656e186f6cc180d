import gzip
import hashlib
import shutil
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from scipy import sparse

from lsqn import gallery
from lsqn.gallery import _netlib
from tests.reference import assert_solves
from tests.samples import MATRIX, MPS

# Table 1 of Brust, Marcia and Petra: m, n, nonzeros and rank.
TABLE_1 = {
    "fit1d": (25, 1026, 14430, 25),
    "fit2d": (26, 10500, 138018, 26),
    "d6cube": (416, 6184, 43888, 405),
    "scsd1": (78, 760, 3148, 78),
    "scsd6": (148, 1350, 5666, 148),
    "scsd8": (398, 2750, 11334, 398),
}


@pytest.mark.parametrize("name", TABLE_1)
def test_the_loader_reproduces_table_1(netlib_dir, name):
    A = gallery.netlib(name).A
    assert (*A.shape, A.nnz, np.linalg.matrix_rank(A.toarray())) == TABLE_1[name]


@pytest.mark.parametrize("name", TABLE_1)
def test_both_methods_solve_the_matrices_of_the_paper(netlib_dir, ltr, name):
    problem = gallery.netlib(name)
    assert_solves(problem, problem.solve(method=ltr))


def test_every_matrix_at_hand_is_solved(netlib_dir, installed, subtests):
    files = sorted(netlib_dir.glob("*.mps.gz"))
    assert files
    for file in files:
        with subtests.test(file.name):
            problem = gallery.constrained_rosenbrock(gallery.read_matrix(file))
            assert_solves(problem, problem.solve())


@pytest.mark.parametrize("name", ["agg", "israel", "scfxm2", "tuff", "finnis", "standata", "lotfi"])
def test_matrices_made_far_worse_by_scaling_the_columns_are_solved(netlib_dir, installed, name):
    A = gallery.netlib(name).A
    scale = 10 ** np.random.default_rng(1).uniform(-3, 3, A.shape[1])
    problem = gallery.constrained_rosenbrock(A @ sparse.diags_array(scale))
    assert_solves(problem, problem.solve())


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a server on loopback offers as the collection, with one small matrix."""
    folder, data = tmp_path / "served", gzip.compress(MPS.encode())
    folder.mkdir()
    (folder / "tiny.mps.gz").write_bytes(data)
    monkeypatch.setattr(_netlib, "_checksums", lambda: {"tiny": hashlib.sha256(data).hexdigest()})
    with HTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("LSQN_NETLIB_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("LSQN_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("LSQN_NETLIB_DIR", raising=False)
        yield folder
        server.shutdown()


def test_a_matrix_is_downloaded_once(served):
    np.testing.assert_array_equal(gallery.netlib("TINY").A.toarray(), MATRIX)
    shutil.rmtree(served)
    np.testing.assert_array_equal(gallery.netlib("tiny").A.toarray(), MATRIX)


def test_the_folder_comes_before_the_download(served, tmp_path, monkeypatch):
    monkeypatch.setenv("LSQN_NETLIB_DIR", str(served))
    gallery.netlib("tiny")
    assert not (tmp_path / "cache").exists()


def test_a_download_with_the_wrong_checksum_is_not_kept(served, tmp_path):
    (served / "tiny.mps.gz").write_bytes(b"something else")
    with pytest.raises(OSError, match="checksum is wrong"):
        gallery.netlib("tiny")
    assert not list((tmp_path / "cache").iterdir())


def test_without_a_network_the_message_says_how_to_supply_the_file(served, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("LSQN_NETLIB_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(OSError, match=r"Put tiny.mps.gz in a folder and set LSQN_NETLIB_DIR"):
            gallery.netlib("tiny")


def test_the_collection_has_91_names():
    assert len(gallery.netlib_names()) == 91
    with pytest.raises(ValueError, match="not in the netlib collection"):
        gallery.netlib("scsd9")
