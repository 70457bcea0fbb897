"""`python -m jaxbdg` is the `jaxbdg` command."""

import sys

from jaxbdg.cli import main

if __name__ == "__main__":
    sys.exit(main())
