"""Plain lines for the terminal."""

import sys

from safemesh.errors import printable


def say(*lines: str) -> None:
    """Print results."""
    for line in lines:
        print(printable(line), flush=True)


def tell(text: str) -> None:
    """Print a message that is not a result, on standard error."""
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)
