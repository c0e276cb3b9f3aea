"""Read a certificate's file."""

from safemesh.certificate.certificate import Certificate
from safemesh.files import StrPath
from safemesh.network.reading import read_document


def load_certificate(path: StrPath) -> Certificate:
    """Read a certificate and verify it.

    Raises
    ------
    InputError
        If the file cannot be read, or is not a certificate.
    CertificateError
        If it is one, but does not prove what it claims.
    """
    return Certificate.from_document(read_document(path), source=str(path))
