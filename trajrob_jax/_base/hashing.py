"""The checksum of arrays. Saved files hold it, so what it returns must never change."""

import hashlib
from collections.abc import Iterable

import numpy as np


def hash_arrays(labelled: Iterable[tuple[str, np.ndarray]]) -> str:
    """SHA-256 of each label followed by the bytes of its array, in order."""
    digest = hashlib.sha256()
    for label, array in labelled:
        digest.update(label.encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
