"""`python -m tfhazards_sm`."""

import sys

from tfhazards_sm.cli import main

if __name__ == "__main__":
    sys.exit(main())
