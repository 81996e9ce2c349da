"""An `.npz` file with a header in JSON, which is written whole or not at all."""

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1
# The header's entry. It comes first, so a file that is cut short still has this name at this byte.
HEADER, NAME_OFFSET = "plbl", 30


class _Refused(ValueError):
    """The file may be sound."""


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"version": VERSION, **header}, default=lambda number: number.item())
    arrays = {HEADER: np.array(text.encode()), **arrays}
    path = path.resolve()  # a link stays a link
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        error.filename, error.filename2 = str(path), None
        raise
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def opened(path: Path) -> Iterator[tuple[dict[str, Any], Callable[[str], np.ndarray]]]:
    """The header, and a reader of arrays. An error within the context is put down to damage."""
    with path.open("rb") as file:
        start, name = file.read(NAME_OFFSET + len(HEADER) + 1), f"{HEADER}.".encode()
        ours = start[NAME_OFFSET:] == name if len(start) > NAME_OFFSET + len(HEADER) else None
        ours = b"PK".startswith(start[:2]) if ours is None else ours
        try:
            with zipfile.ZipFile(file) as entries:

                def read(name: str) -> np.ndarray:
                    data = io.BytesIO(entries.read(f"{name}.npy"))  # which checks its CRC
                    return np.asarray(np.load(data, allow_pickle=False))

                ours |= f"{HEADER}.npy" in entries.namelist()
                header = json.loads(read(HEADER).item())
                if header["version"] > VERSION:
                    raise _Refused(
                        f"{path} is from a later format: its version is {header['version']}, and "
                        f"this plbl reads up to {VERSION}. Upgrade plbl."
                    )
                yield header, read
        except _Refused as error:
            raise ValueError(*error.args) from None
        except MemoryError:
            raise
        except Exception as error:
            if not ours:
                raise ValueError(f"{path} is a foreign file: plbl.save did not write it.") from None
            raise ValueError(
                f"{path} is damaged or cut short ({type(error).__name__}: {error}). Use another "
                "copy of it."
            ) from error
