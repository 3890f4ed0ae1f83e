"""Short names for content, by which finished work is recognised."""

import hashlib
import json

import numpy as np


def fingerprint(*parts: object) -> str:
    """A digest of arrays and of anything that JSON can hold."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype.str}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            digest.update(json.dumps(part, sort_keys=True, default=str).encode() + b"\0")
    return digest.hexdigest()[:24]


def joint_fingerprint(*fingerprints: str | None) -> str | None:
    """Of several things together; None if any of them has none."""
    return None if None in fingerprints else fingerprint(*fingerprints)
