"""The one place where a file's bytes become text."""

import gzip
from pathlib import Path

from fo_relax.errors import InputError


def read_text(path: Path, limit: int | None = None) -> str:
    """Return a file's text, decompressed; only about its first `limit` bytes if that is given."""
    try:
        with path.open("rb") as raw:
            compressed = raw.read(2) == b"\x1f\x8b"
        with gzip.open(path) if compressed else path.open("rb") as stream:
            return stream.read(limit or -1).decode("utf-8-sig", errors="replace")
    except (OSError, EOFError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
