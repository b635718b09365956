"""A rough balanced equivalent of each edge, as if its load were even across its conductors."""

import numpy as np

from gridmend.network.jit import Complexes, Floats
from gridmend.network.phased.tables import POSITIVE_SEQUENCE, Phased


def equivalent_edges(phased: Phased) -> dict[str, Complexes | Floats]:
    """Columns of `Grid.edges`."""
    edges, forward = phased.edges, phased.feeds[:, 0]
    present = (edges["needs"][:, :1] >> np.arange(3)) & 1
    count = np.bitwise_count(edges["gives"][:, 0])
    v = np.einsum("kij,kj->ki", forward["a"], present * POSITIVE_SEQUENCE)
    square = np.maximum((abs(v) ** 2).sum(axis=1), 1e-12)
    z = np.einsum("ki,kij,kj->k", v.conj(), forward["z"], v) / square
    return {
        "z": z / count,
        "tap": np.sqrt(count / square),
        "s_max": edges["s_max"],
        "i_max": edges["i_max"] * count,
    }
