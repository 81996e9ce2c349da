"""Bundle-level methods for nonsmooth minimisation in JAX."""

import importlib as _importlib
import tomllib as _tomllib
from importlib import metadata as _metadata
from pathlib import Path as _Path
from types import ModuleType as _ModuleType

from plbl import qp, sets
from plbl._api.batch import minimize_batch
from plbl._api.certify import certify
from plbl._api.minimize import minimize
from plbl._api.multistart import multistart
from plbl._api.solution import Solution
from plbl._api.storage import load, save
from plbl._api.verify import verify, w_gap
from plbl._certificate import Certificate
from plbl._core.status import Status
from plbl._methods.active import ActiveSet
from plbl._methods.adaptive import AdaptiveLevel
from plbl._methods.paper.apx_bl import ApxBL
from plbl._methods.paper.bl import BL
from plbl._methods.paper.bl_mu import BLMu
from plbl._methods.paper.ippm import IPPM
from plbl._methods.paper.matching import matching_pairs
from plbl._methods.paper.pf_bl_mu import PfBLMu
from plbl._methods.paper.pf_ippm import PfIPPM
from plbl._oracle import from_numpy, value_and_grad

__all__ = [
    "BL",
    "IPPM",
    "ActiveSet",
    "AdaptiveLevel",
    "ApxBL",
    "BLMu",
    "Certificate",
    "PfBLMu",
    "PfIPPM",
    "Solution",
    "Status",
    "certify",
    "from_numpy",
    "load",
    "matching_pairs",
    "minimize",
    "minimize_batch",
    "multistart",
    "qp",
    "save",
    "sets",
    "value_and_grad",
    "verify",
    "w_gap",
]


def _version() -> str:
    try:
        return _metadata.version("plbl")
    except _metadata.PackageNotFoundError:
        pass
    # A clone that is not installed has its metadata beside it. A copy in another project has none.
    file = _Path(__file__).parents[1] / "pyproject.toml"
    project = _tomllib.loads(file.read_text("utf-8")).get("project", {}) if file.is_file() else {}
    return project["version"] if project.get("name") == "plbl" else "0+unknown"


__version__ = _version()


def __getattr__(name: str) -> _ModuleType:
    # These load other libraries, some of them optional, so they wait until they are asked for.
    if name in ("jaxopt", "optax", "plot", "scipy"):
        return _importlib.import_module(f"plbl.{name}")
    raise AttributeError(f"module 'plbl' has no attribute {name!r}")
