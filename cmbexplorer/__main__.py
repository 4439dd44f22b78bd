"""``python -m cmbexplorer`` is the ``cmbexplorer`` command."""

import sys

from cmbexplorer.cli import main

if __name__ == "__main__":
    sys.exit(main())
