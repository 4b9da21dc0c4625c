"""The `farcall` command."""

import os
import sys

from ._command import EXECUTABLE


def main() -> None:
    os.execv(EXECUTABLE, ["farcall", *sys.argv[1:]])


if __name__ == "__main__":
    main()
