"""Plain lines for the terminal."""

import sys


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def say(*lines: str) -> None:
    """Print results."""
    for line in lines:
        print(printable(line), flush=True)


def tell(text: str) -> None:
    """Print a message that is not a result, on standard error."""
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)
