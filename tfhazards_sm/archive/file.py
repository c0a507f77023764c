"""Saved fits: a zip of one JSON file and some .npy arrays. docs/file-format.md describes it."""

from __future__ import annotations

import json
import os
import secrets
import zipfile
from contextlib import nullcontext
from pathlib import Path
from typing import IO

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm._version import __version__
from tfhazards_sm.archive.schema import FORMAT, VERSION, describe, most_bytes, rebuild
from tfhazards_sm.archive.tagged import decode, encode
from tfhazards_sm.errors import FileFormatError, NotAvailableError
from tfhazards_sm.fit.records import Fit

MANIFEST = "fit.json"
File = str | os.PathLike[str] | IO[bytes]
LARGEST_MANIFEST = 50_000_000  # bytes
LARGEST_ARCHIVE = 2_000_000_000  # bytes of arrays, unpacked


def _write(fit: Fit, file: IO[bytes]) -> None:
    arrays: list[Array] = []
    manifest = json.dumps(encode(describe(fit), arrays), indent=1, allow_nan=False)
    if len(manifest) > LARGEST_MANIFEST or sum(array.nbytes for array in arrays) > LARGEST_ARCHIVE:
        raise NotAvailableError(f"The fit is too large to be saved: the limit is {LARGEST_ARCHIVE:,} bytes.")
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(MANIFEST, manifest)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


def save(fit: Fit, path: File) -> None:
    """Write beside the target and then rename, so that a failure leaves any earlier file whole."""
    if not isinstance(path, str | os.PathLike):
        _write(fit, path)
        return
    target = Path(path)
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            _write(fit, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: File, trusted: bool) -> Fit:
    with open(path, "rb") if isinstance(path, str | os.PathLike) else nullcontext(path) as file:
        return _read(file, trusted, path)


def _within(archive: zipfile.ZipFile, members: list[str], limit: float) -> None:
    if (size := sum(archive.getinfo(member).file_size for member in members)) > limit:
        raise ValueError(
            f"it would unpack to {size:,} bytes, above the limit of {limit:,.0f} for what it describes"
        )


def _read(file: IO[bytes], trusted: bool, path: File) -> Fit:
    """Sizes are checked against the grid before any array is read."""
    try:
        with zipfile.ZipFile(file) as archive:
            _within(archive, [MANIFEST], LARGEST_MANIFEST)
            members: list[str] = []

            def note(item: dict[str, str]) -> dict[str, str]:
                members.extend([item["$array"]] if "$array" in item else ())
                return item

            def array(member: str) -> Array:
                with archive.open(member) as stored:
                    return np.lib.format.read_array(stored, allow_pickle=False)

            text = archive.read(MANIFEST)
            head = json.loads(text, object_hook=note)
            if head["format"] != FORMAT or head["version"] < 1:
                raise ValueError("it is in another format")
            if head["version"] <= VERSION:
                _within(archive, members, min(most_bytes(head), LARGEST_ARCHIVE))
                return rebuild(json.loads(text, object_hook=lambda item: decode(item, array)), trusted)
    except Exception as error:  # damage can surface as nearly any error
        raise FileFormatError(
            f"{path} is damaged, or is not a fit saved by tfhazards_sm ({type(error).__name__}: {error})."
        ) from error
    raise FileFormatError(
        f"{path} is in format version {head['version']}, from a newer tfhazards_sm. This one ({__version__}) "
        f"reads up to version {VERSION}: upgrade to open it."
    )
