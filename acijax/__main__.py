import os
import sys

# `python -m` puts the working folder first on the path, and the `acijax` command does not.
if not sys.flags.safe_path and sys.path[0] == os.getcwd():
    del sys.path[0]

from ._cli.program import main

main()
