"""Saved fits: a zip of one JSON file and some .npy arrays. docs/file-format.md describes it."""

from __future__ import annotations

import json
import math
import os
import secrets
import zipfile
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm._version import __version__
from tfhazards_sm.archive import members
from tfhazards_sm.archive.allowance import COST_OF_TEXT, FOR_EACH_BYTE, FREE, Allowance, cost_of_objects
from tfhazards_sm.archive.schema import FORMAT, VERSION, Inference, Saved, describe, most_bytes, rebuild
from tfhazards_sm.archive.tagged import decode, encode
from tfhazards_sm.errors import FileFormatError, NotAvailableError
from tfhazards_sm.fit.records import Fit

MANIFEST = "fit.json"
File = str | os.PathLike[str] | IO[bytes]
LARGEST_MANIFEST = 50_000_000  # bytes
LONGEST_PACKED = 50_000  # bytes
LARGEST_ARCHIVE = 2_000_000_000  # bytes of arrays, unpacked


def _write(fit: Fit, inference: Inference, file: IO[bytes]) -> None:
    arrays: list[Array] = []
    manifest = json.dumps(encode(describe(fit, inference), arrays), indent=1, allow_nan=False).encode()
    if len(manifest) > LARGEST_MANIFEST or sum(array.nbytes for array in arrays) > LARGEST_ARCHIVE:
        raise NotAvailableError(f"The fit is too large to be saved: the limit is {LARGEST_ARCHIVE:,} bytes.")
    # Long JSON that packed too well would ask for more memory than so small a file is allowed.
    packing = zipfile.ZIP_DEFLATED if len(manifest) <= LONGEST_PACKED else zipfile.ZIP_STORED
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(MANIFEST, manifest, packing)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


def save(fit: Fit, inference: Inference, path: File) -> None:
    """Write beside the target and then rename, so that a failure leaves any earlier file whole."""
    if not isinstance(path, str | os.PathLike):
        _write(fit, inference, path)
        return
    target = Path(path)
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            _write(fit, inference, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: File, trusted: bool) -> tuple[Fit, Inference]:
    with open(path, "rb") if isinstance(path, str | os.PathLike) else nullcontext(path) as file:
        return _read(file, trusted, path)


def _outline(text: bytes) -> tuple[Saved, list[str]]:
    """The JSON as it stands, and the arrays that it names."""
    arrays: list[str] = []

    def note(item: dict[str, str]) -> dict[str, str]:
        arrays.extend([item["$array"]] if "$array" in item else ())
        return item

    head = json.loads(text, object_hook=note)
    if head["format"] != FORMAT or type(head["version"]) is not int or head["version"] < 1:
        raise ValueError("it is in another format")
    return head, arrays


def _read(file: IO[bytes], trusted: bool, path: File) -> tuple[Fit, Inference]:
    """Each size is checked, against the file's own and against the grid, before the memory is spent."""
    try:
        unpacked = FOR_EACH_BYTE * file.seek(0, os.SEEK_END)
        allowance = Allowance(math.inf if trusted else FREE + unpacked)
        with zipfile.ZipFile(file) as archive:
            members.check_sizes(archive, [MANIFEST], LARGEST_MANIFEST)
            allowance.spend(COST_OF_TEXT * archive.getinfo(MANIFEST).file_size, "its JSON")
            text = members.read_bytes(archive, MANIFEST)
            allowance.spend(cost_of_objects(text), "its JSON")
            head, arrays = _outline(text)
            if head["version"] <= VERSION:
                allowance.spend_on_code(head["formula"], "its formula")
                members.check_sizes(archive, arrays, min(most_bytes(head), LARGEST_ARCHIVE, unpacked))
                read = partial(members.read_array, archive)
                saved = json.loads(text, object_hook=partial(decode, array=read, allowance=allowance))
                return rebuild(saved, trusted)
    except Exception as error:  # damage can surface as nearly any error
        raise FileFormatError(
            f"{path} is damaged, or is not a fit saved by tfhazards_sm ({type(error).__name__}: {error})."
        ) from error
    raise FileFormatError(
        f"{path} is in format version {head['version']}, from a newer tfhazards_sm. This one ({__version__}) "
        f"reads up to version {VERSION}: upgrade to open it."
    )
