"""Read a certificate's file."""

from safemesh.certificate.certificate import Certificate
from safemesh.files import StrPath
from safemesh.reading.documents import read_document

_MAX_BYTES = 512 * 2**20  # an agent takes about 1 kB in each set


def load_certificate(path: StrPath) -> Certificate:
    """Read a certificate and verify it.

    Parameters
    ----------
    path
        A file from `safemesh synth` or `Certificate.save`.

    Returns
    -------
    Certificate
        It holds its own network.

    Raises
    ------
    InputError
        If the file cannot be read, or is not a certificate.
    CertificateError
        If it is one, but does not prove what it claims.

    Examples
    --------
    >>> certificate.save("pair.json")
    >>> safemesh.load_certificate("pair.json").shape
    'lookahead'
    """
    return Certificate.from_document(read_document(path, _MAX_BYTES), source=str(path))
