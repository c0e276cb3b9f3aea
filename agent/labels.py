"""Labels that stand for users' names in file, host, service and unit names."""

import hashlib
import re
import unicodedata

_PLAIN = re.compile(r"[a-z][a-z0-9]{0,23}")


def label(name: str) -> str:
    """A valid host name of at most 29 characters, which depends on `name` alone.

    A plain name stands for itself. Any other gets a hyphen and a digest, so two names that differ
    only in case, accents or punctuation still get two labels.
    """
    if _PLAIN.fullmatch(name):
        return name
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stem = "-".join(re.findall(r"[a-z0-9]+", letters))
    stem = stem if stem[:1].isalpha() else f"x{stem}"
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:10]
    return f"{stem[:18].rstrip('-')}-{digest}"
