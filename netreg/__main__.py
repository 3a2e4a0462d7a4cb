"""``python -m netreg``."""

import sys

from netreg.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
