"""Plain lines for the terminal."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

from safemesh.errors import printable

STILL_WORKING = "safemesh: still working"
_FIRST_SIGN_S, _RAREST_SIGN_S = 15.0, 600.0


def say(*lines: str) -> None:
    """Print results."""
    for line in lines:
        print(printable(line), flush=True)


def tell(text: str) -> None:
    """Print a message that is not a result, on standard error."""
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


@contextmanager
def signs_of_life() -> Iterator[None]:
    """Say now and then, ever more seldom, that a command is still at work."""
    is_over, began_at_s = threading.Event(), monotonic()

    def repeat() -> None:
        wait_s = _FIRST_SIGN_S
        while not is_over.wait(wait_s):
            wait_s = min(2 * wait_s, _RAREST_SIGN_S)
            if not hasattr(sys.stderr, "rich_proxied_file"):  # else a progress bar shows it already
                with suppress(OSError):
                    tell(f"{STILL_WORKING} after {monotonic() - began_at_s:.0f} s")

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
