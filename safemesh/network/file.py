"""Network files."""

from pathlib import Path

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.network.network import Network
from safemesh.reading import values
from safemesh.reading.documents import read_document


def load_network(path: StrPath) -> Network:
    """Read a network file, in TOML or JSON.

    Parameters
    ----------
    path
        The file. Its content, and not its extension, tells the format.

    Returns
    -------
    Network
        Checked, and discretised if it is continuous.

    Raises
    ------
    InputError
        With the file, the agent and the key that are wrong.

    Examples
    --------
    >>> safemesh.load_network("examples/chain3.toml")
    <Network 'chain3': agents=3, states=6, inputs=3>
    """
    document = read_document(path)
    if "sets" in document and "network" in document:
        raise InputError(f"{path}: this is a certificate, not a network file")
    return Network.from_document(document, str(path), name_after(path))


def name_after(path: StrPath) -> str:
    """The name of a network whose file gives none."""
    try:
        return values.name(Path(path).stem)
    except InputError:
        return "network"
