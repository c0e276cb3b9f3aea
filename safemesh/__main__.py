"""`python -m safemesh` is the `safemesh` command."""

import os
import sys

# `-m` puts the working folder first, where a user's random.py would stand in for the real one.
if not sys.flags.safe_path and sys.path[0] == os.getcwd():  # noqa: PTH109
    del sys.path[0]

from safemesh.launch.cli import main

main()
