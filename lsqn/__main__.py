"""``python -m lsqn`` is the command ``lsqn``."""

import sys

from lsqn.cli import main

if __name__ == "__main__":
    sys.exit(main())
