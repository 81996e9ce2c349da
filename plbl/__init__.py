"""Bundle-level methods for nonsmooth minimisation in JAX."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from plbl import qp, sets
from plbl._batch import minimize_batch
from plbl._certificate import Certificate
from plbl._certify import certify
from plbl._matching import matching_pairs
from plbl._methods.adaptive import AdaptiveLevel
from plbl._methods.apx_bl import ApxBL
from plbl._methods.bl import BL
from plbl._methods.bl_mu import BLMu
from plbl._methods.ippm import IPPM
from plbl._methods.pf_bl_mu import PfBLMu
from plbl._methods.pf_ippm import PfIPPM
from plbl._minimize import minimize
from plbl._multistart import multistart
from plbl._oracle import from_numpy, value_and_grad
from plbl._solution import Solution
from plbl._status import Status
from plbl._verify import verify, w_gap

__all__ = [
    "BL",
    "IPPM",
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
    "matching_pairs",
    "minimize",
    "minimize_batch",
    "multistart",
    "qp",
    "sets",
    "value_and_grad",
    "verify",
    "w_gap",
]


def __getattr__(name: str) -> _ModuleType:
    # These load other libraries, some of them optional, so they wait until they are asked for.
    if name in ("jaxopt", "optax", "plot"):
        return _importlib.import_module(f"plbl.{name}")
    raise AttributeError(f"module 'plbl' has no attribute {name!r}")
