"""`.npz` files: written atomically, and read entry by entry within a limit on memory."""

import contextlib
import io
import math
import os
import secrets
import stat
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

MAX_UNPACKED_BYTES = 64 * 2**20
"""What the arrays of a smaller file may unpack to. A larger file may unpack to its own size."""

_MAX_LABEL_BYTES = 2**14


def write_archive(path: Path, entries: dict[str, Any]) -> None:
    """Write the entries uncompressed. If that fails, a file already at `path` is left as it was."""
    target = Path(os.path.realpath(path))  # A link stays, and the file that it names is replaced.
    if target.exists():
        if not target.is_file():
            raise ValueError(f"`path` must name a regular file, and '{path}' is something else")
        if not os.access(target, os.W_OK):
            raise PermissionError(f"'{path}' is read-only")
    elif not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of '{path}' does not exist")
    temporary = target.with_name(f".rootmix-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class Archive:
    """An open file, of which only the entries asked for are read. Every error is a `ValueError`."""

    def __init__(self, file: BinaryIO, path: Path):
        self._path = path
        if file.read(2) != b"PK":
            raise self.foreign()
        self._limit = max(MAX_UNPACKED_BYTES, file.seek(0, os.SEEK_END))
        with self._reporting_damage():
            self._zip = zipfile.ZipFile(file)
        self._entries = {entry.filename.removesuffix(".npy"): entry for entry in self._zip.infolist()}

    def foreign(self) -> ValueError:
        """The error for a file of some other program."""
        return ValueError(f"'{self._path}' is not a density written by rootmix_jax.save")

    def damaged(self, reason: object) -> ValueError:
        """The error for a file of ours that is wrong."""
        return ValueError(f"'{self._path}' is damaged: {reason}")

    def too_new(self, version: object, kind: str) -> ValueError:
        """The error for a file of a later release."""
        return ValueError(
            f"'{self._path}' has format version {version}, in which this release cannot read a {kind!r:.80}; "
            "upgrade rootmix-jax"
        )

    def label(self, name: str) -> np.ndarray | None:
        """A short entry that describes the arrays, or `None` if it is missing or not short."""
        is_short = name in self._entries and self._entries[name].file_size <= _MAX_LABEL_BYTES
        return self._read(name) if is_short else None

    def arrays(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """These entries, none of which is unpacked unless all fit within the limit."""
        if missing := [name for name in names if name not in self._entries]:
            raise self.damaged(f"`{missing[0]}` is missing")
        size = sum(self._entries[name].file_size for name in names)
        if size > self._limit:
            raise ValueError(
                f"'{self._path}' is too large: its arrays unpack to {size:,} bytes, above the limit of "
                f"{self._limit:,}. An uncompressed file, as `save` writes it, may have any size"
            )
        return {name: self._read(name) for name in names}

    def _read(self, name: str) -> np.ndarray:
        entry = self._entries[name]
        with self._reporting_damage():
            # With other methods, zipfile unpacks all that it is given, whatever size the entry declares.
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"`{name}` is compressed by a method that NumPy does not use")
            with self._zip.open(entry) as stream:
                content = io.BytesIO(stream.read(entry.file_size))  # Reaching the end tests the checksum.
            is_first_version = npy.read_magic(content) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            shape, _, dtype = read_header(content)
            if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:  # NumPy would allocate it first
                raise ValueError(f"`{name}` is too short for its shape {shape}")
            content.seek(0)
            array = npy.read_array(content, allow_pickle=False)
            return array.astype(array.dtype.newbyteorder("="), copy=False)

    @contextlib.contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # zipfile, zlib and NumPy's header parser each have errors of their own.
            raise self.damaged(error) from error
