"""`python -m zerovar`."""

import sys

from zerovar._command.main import main

if __name__ == "__main__":
    sys.exit(main())
