"""Saved fits: a zip of one JSON file and some .npy arrays. docs/file-format.md describes it."""

from __future__ import annotations

import io
import json
import os
import secrets
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm._version import __version__
from tfhazards_sm.errors import FileFormatError, NotAvailableError
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.io.schema import FORMAT, VERSION, describe, rebuild

MANIFEST = "fit.json"
File = str | os.PathLike[str] | IO[bytes]
_TAGGED: dict[str, Any] = {
    "$tuple": tuple,
    "$set": set,
    "$dict": dict,
    "$timestamp": pd.Timestamp,
    "$timedelta": pd.Timedelta,
    "$float": float,
}


def _encode(value: object, arrays: list[Array]) -> object:
    """Plain JSON, with a one-key object for each value that JSON lacks."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays.append(value.astype(float) if value.dtype.kind == "f" else value)
        return {"$array": f"arrays/{len(arrays) - 1}.npy"}
    if isinstance(value, np.ndarray | np.generic):
        value = float(value) if isinstance(value, np.floating) else value.tolist()
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return {"$dict": _encode([list(pair) for pair in value.items()], arrays)}
    if isinstance(value, list | tuple | set):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"$set" if isinstance(value, set) else "$tuple": items}
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return {f"${type(value).__name__.lower()}": value.isoformat()}
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise NotAvailableError(
        f"The fit cannot be saved: a transform in its formula holds a {type(value).__name__}, "
        "which is not plain data."
    )


def _write(fit: Fit, file: IO[bytes]) -> None:
    arrays: list[Array] = []
    manifest = json.dumps(_encode(describe(fit), arrays), indent=1, allow_nan=False)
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


def load(path: File) -> Fit:
    content = io.BytesIO(Path(path).read_bytes() if isinstance(path, str | os.PathLike) else path.read())
    try:
        with zipfile.ZipFile(content) as archive:

            def decode(item: dict[str, Any]) -> Any:
                tag = next(iter(item), "")
                if tag == "$array":
                    return np.load(io.BytesIO(archive.read(item[tag])), allow_pickle=False)
                return _TAGGED[tag](item[tag]) if tag in _TAGGED else item

            text = archive.read(MANIFEST)
            head = json.loads(text)
            if head["format"] != FORMAT or head["version"] < 1:
                raise ValueError("it is in another format")
            if head["version"] <= VERSION:
                return rebuild(json.loads(text, object_hook=decode))
    except Exception as error:  # damage can surface as nearly any error
        raise FileFormatError(
            f"{path} is damaged, or is not a fit saved by tfhazards_sm ({type(error).__name__}: {error})."
        ) from error
    raise FileFormatError(
        f"{path} is in format version {head['version']}, from a newer tfhazards_sm. This one ({__version__}) "
        f"reads up to version {VERSION}: upgrade to open it."
    )
