"""Where the third-party tables and instances are. They are not part of this repository."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

T = TypeVar("T")

FOLDER = Path(os.environ.get("PLBL_DATA") or Path(__file__).parents[2] / "data")


class MissingError(FileNotFoundError):
    """Only the problems that read the file are affected, and their tests skip."""


def path(name: str) -> Path:
    if not (FOLDER / name).is_file():
        raise MissingError(f"needs {name}: set PLBL_DATA to its folder (see docs/benchmarks.md)")
    return FOLDER / name


def available(makers: dict[str, Callable[[], T]]) -> Iterator[tuple[str, T]]:
    """Make each problem in turn, and say which are left out for want of a file."""
    for name, make in makers.items():
        try:
            yield name, make()
        except MissingError as error:
            print(f"{name} is left out: it {error}.", file=sys.stderr)


def table(name: str) -> dict[str, np.ndarray]:
    entries = json.loads(path(f"{name}.json").read_text())
    return {key: np.array(value, float) for key, value in entries.items() if key != "source"}


def numbers(name: str) -> np.ndarray:
    return np.array(path(name).read_text().split(), float)
