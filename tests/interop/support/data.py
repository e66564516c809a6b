"""Bodies in which any lost, repeated or misplaced byte shows."""

import random
from pathlib import Path

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30


def noise(size: int) -> bytes:
    return random.Random(size).randbytes(size)


def noise_file(path: Path, size: int) -> Path:
    path.write_bytes(noise(size))
    return path


def sparse_file(path: Path, size: int) -> Path:
    """For an upload whose content nobody reads."""
    with path.open("wb") as file:
        file.truncate(size)
    return path
