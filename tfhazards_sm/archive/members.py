"""The members of a zip file, read so that no size that it states can cost more memory than was allowed."""

from __future__ import annotations

import io
import math
import zipfile

import numpy as np

from tfhazards_sm._typing import Array

_LONGEST_HEADER = 4096  # bytes, of an array


def check_sizes(archive: zipfile.ZipFile, members: list[str], limit: float) -> None:
    entries = [archive.getinfo(member) for member in members]
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise ValueError("it is packed by a method other than deflate")
    if not (size := sum(entry.file_size for entry in entries)) <= limit:
        raise ValueError(
            f"it would unpack to {size:,} bytes, above the limit of {limit:,.0f} for what it describes"
        )


def read_bytes(archive: zipfile.ZipFile, member: str) -> bytes:
    """No more than its stated size is unpacked, which is not so for `archive.read`."""
    with archive.open(member) as stored:
        return stored.read(archive.getinfo(member).file_size)


def read_array(archive: zipfile.ZipFile, member: str) -> Array:
    """numpy sets aside what the header asks for before it reads, so that is checked first."""
    with archive.open(member) as stored:
        start = io.BytesIO(stored.read(_LONGEST_HEADER))
    if np.lib.format.read_magic(start) != (1, 0):
        raise ValueError(f"{member} is not in version 1 of numpy's format")
    shape, _, dtype = np.lib.format.read_array_header_1_0(start)
    stated = start.tell() + math.prod(shape) * dtype.itemsize
    if dtype.kind not in "biufmMU" or not dtype.itemsize or stated != archive.getinfo(member).file_size:
        raise ValueError(f"{member} is not the array that its header describes")
    with archive.open(member) as stored:
        return np.lib.format.read_array(stored, allow_pickle=False)
