"""The filters of `warnings` belong to the whole process, so no solve may change them."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import lsqn
from lsqn.linalg.backends.backend import Symbolic
from lsqn.linalg.selection import for_definite
from tests.conftest import need_cholmod
from tests.reference import assert_close


def test_only_the_command_changes_the_filters():
    root = Path(lsqn.__file__).parent
    for path in set(root.rglob("*.py")) - set(root.glob("cli/*.py")):
        code = path.read_text(encoding="utf-8")
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            assert name not in code, path


@pytest.mark.parametrize("types", [(np.int32, np.int64), (np.int64, np.int32)])
def test_cholmod_has_nothing_to_warn_of_with_either_type_of_indices(types):
    need_cholmod()
    B = sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300), format="csc")
    x, symbolic = np.arange(300.0), Symbolic()
    for kind in types:
        B.indices, B.indptr = B.indices.astype(kind), B.indptr.astype(kind)
        assert_close(for_definite(B, symbolic=symbolic)(B @ x), x)
