"""The file of saved results: a zip of one JSON manifest and of .npy arrays, with no pickle."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from netreg._errors import InputError
from netreg._memory import require_memory
from netreg._version import __version__
from netreg.report._codec import Encoder, decode
from netreg.report._files import replacing

T = TypeVar("T")

FORMAT, VERSION = "netreg-results", 2
_MANIFEST = "manifest.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError)
_NONSENSE = (LookupError, ValueError, TypeError, AttributeError, ArithmeticError)


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    encode = Encoder()
    manifest = {"format": FORMAT, "version": VERSION, "netreg": __version__}
    text = json.dumps(manifest | {"content": encode(content)}, allow_nan=False)
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, text)
        for number, array in enumerate(encode.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _check_header(content: bytes) -> None:
    """numpy allocates what a header claims before it reads."""
    file, formats = io.BytesIO(content), np.lib.format
    is_old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0)(
        file
    )
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
        raise ValueError(f"an array claims the shape {shape}, and has {len(content):,} bytes")


def _content(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    unpacked = sum(member.file_size for member in archive.infolist())
    require_memory(2.0 * unpacked, f"Unpacking {name!r}", "The file may be damaged.")
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{name!r} has format version {manifest['version']}, from netreg "
            f"{manifest.get('netreg')}. This is netreg {__version__}, which reads up to version "
            f"{VERSION}: upgrade it."
        )

    def array(number: int) -> np.ndarray:
        content = archive.read(f"arrays/{number}.npy")
        _check_header(content)
        return np.load(io.BytesIO(content), allow_pickle=False)

    return decode(manifest["content"], array)


def read(path: str | os.PathLike[str], build: Callable[[dict[str, Any]], T]) -> T:
    """What `build` makes of the content. Any failure but a missing file is an `InputError`."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return build(_content(archive, str(path)))
        except InputError:
            raise
        except (*_DAMAGE, *_NONSENSE) as error:
            raise InputError(
                f"{str(path)!r} is damaged, or was not written by save() "
                f"({type(error).__name__}: {error}). Restore it from a copy, or save again."
            ) from error
