"""`python -m cvxcert` is the command line."""

import sys

from cvxcert.cli import main

if __name__ == "__main__":
    sys.exit(main())
