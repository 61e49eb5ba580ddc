"""``python -m recon``."""

import sys

from recon.app.cli import main

if __name__ == "__main__":
    sys.exit(main())
