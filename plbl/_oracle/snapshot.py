"""A record of the Python state that a function can read, to tell when its trace is stale."""

import collections
import dataclasses
import dis
import enum
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from plbl._oracle.host import HostOracle

# Past either bound, tracing again costs about as much as looking.
_MAX_OBJECTS = 5000
_MAX_BYTES = 2**26

# Packages whose module-level state is taken not to change what a function computes.
_LIBRARIES = frozenset(
    {"jax", "jaxlib", "numpy", "scipy", "ml_dtypes", "optax", "chex", "equinox", "flax", "plbl"}
    | sys.stdlib_module_names
)
_VALUES = (type(None), bool, int, str, bytes, range, types.EllipsisType, types.CodeType)
_SEQUENCES = (tuple, list, set, frozenset, collections.deque)
_MAPPINGS = (dict, collections.OrderedDict, collections.defaultdict, types.MappingProxyType)
# JAX keeps a jitted function's first trace, so tracing its caller again would change nothing.
_JITTED: type = type(jax.jit(abs))
_STATELESS = (
    np.ufunc,
    jax.numpy.ufunc,
    _JITTED,
    types.WrapperDescriptorType,
    types.MethodDescriptorType,
)
_DYNAMIC_LOOKUPS = frozenset(
    {"globals", "eval", "exec", "__import__", "import_module", "environ", "getenv"}
)
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


class _UnknowableError(Exception):
    """The state is too large, or hidden in an object that cannot be inspected."""


class _Reference:
    """Compares an object by identity, without keeping it alive if that can be helped."""

    def __init__(self, value: Any) -> None:
        self._id = id(value)
        try:
            self._get: Any = weakref.ref(value)
        except TypeError:
            self._get = lambda: value

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reference) and self._get() is other._get() is not None


def snapshot(*roots: Any) -> Hashable | None:
    """A value that changes whenever anything reachable from ``roots`` does, or None if unsure."""
    try:
        return _Walk().run(roots)
    except _UnknowableError:
        return None


def _in_library(module_name: Any) -> bool:
    return isinstance(module_name, str) and module_name.partition(".")[0] in _LIBRARIES


class _Names(NamedTuple):
    """What a piece of code, with the functions nested in it, may look up."""

    globals: tuple[str, ...]
    imports: tuple[str, ...]
    # Includes string constants, which may be handed to getattr.
    attributes: tuple[str, ...]


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> _Names:
    instructions = list(dis.get_instructions(code))
    own = _Names(
        tuple(op.argval for op in instructions if op.opname in ("LOAD_GLOBAL", "LOAD_NAME")),
        tuple(op.argval for op in instructions if op.opname == "IMPORT_NAME"),
        (*code.co_names, *(c for c in code.co_consts if isinstance(c, str) and c.isidentifier())),
    )
    nested = [_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    return _Names(
        *(tuple(dict.fromkeys(sum(parts, ()))) for parts in zip(own, *nested, strict=True))
    )


class _Walk:
    def __init__(self) -> None:
        self.tokens: list[Any] = []
        self.attributes: dict[str, None] = {}
        self.modules: list[types.ModuleType] = []
        self.bytes = 0

    def run(self, roots: tuple[Any, ...]) -> Hashable:
        pending = collections.deque(roots)
        # Holding each object keeps a temporary's id from being reused during the walk.
        seen: dict[int, tuple[int, Any]] = {}
        looked_up: set[tuple[int, str]] = set()
        while pending:
            item = pending.popleft()
            if type(item) in _VALUES:
                self.tokens.append((type(item), item))
            elif type(item) in (float, complex):
                self.tokens.append(repr(item))
            elif id(item) in seen:
                self.tokens.append(seen[id(item)][0])
            else:
                seen[id(item)] = len(seen), item
                children = list(self.visit(item))
                self.tokens.append((len(children),))
                pending.extend(children)
            if len(self.tokens) + len(pending) > _MAX_OBJECTS:
                raise _UnknowableError
            if not pending:
                # A module can be handed from one function to another, so any name may apply.
                for module in self.modules:
                    for name in self.attributes:
                        if name in vars(module) and (id(module), name) not in looked_up:
                            looked_up.add((id(module), name))
                            pending.extend((name, vars(module)[name]))
        return tuple(self.tokens)

    def visit(self, item: Any) -> Iterator[Any]:
        """Record what ``item`` is, and yield what it holds."""
        record = self.tokens.append
        if isinstance(item, (jax.Array, enum.Enum, *_STATELESS)) or type(item) is object:
            record(_Reference(item))
        elif isinstance(item, np.dtype | jax.ShapeDtypeStruct):
            record((type(item), item))
        elif type(item) is np.ndarray or isinstance(item, np.generic):
            self.bytes += item.nbytes
            if item.dtype.hasobject or self.bytes > _MAX_BYTES:
                raise _UnknowableError
            record(
                (
                    type(item),
                    item.dtype,
                    item.shape,
                    hashlib.sha1(item.tobytes(), usedforsecurity=False).digest(),
                )
            )
        elif isinstance(item, HostOracle):
            # Its state is read when it is called, not when it is traced.
            record((_Reference(item.oracle), item.aux))
        elif isinstance(item, types.ModuleType):
            record(_Reference(item))
            if not _in_library(item.__name__):
                self.modules.append(item)
        elif isinstance(item, type):
            record(_Reference(item))
            if not _in_library(item.__module__):
                yield from item.__bases__
                for name, value in vars(item).items():
                    if callable(value) or not name.startswith(("__", "_abc_")):
                        yield from (name, value)
        elif isinstance(item, types.FunctionType):
            yield from self.visit_function(item)
        elif isinstance(item, types.MethodType):
            yield from (item.__func__, item.__self__)
        elif isinstance(item, types.BuiltinFunctionType):
            yield from (item.__qualname__, item.__self__)
        elif isinstance(item, staticmethod | classmethod):
            yield item.__func__
        elif isinstance(item, property):
            yield item.fget
        elif isinstance(item, jax.tree_util.PyTreeDef):
            yield from (item.num_leaves, item.node_data(), *item.children())
        elif not (
            isinstance(item, types.MemberDescriptorType) or type(item).__name__ == "_tuplegetter"
        ):
            yield from self.visit_object(item)

    def visit_function(self, function: types.FunctionType) -> Iterator[Any]:
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        yield vars(function) or None
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:
                yield ...
        if _in_library(function.__globals__.get("__name__")):
            return
        names = _names(function.__code__)
        if not _DYNAMIC_LOOKUPS.isdisjoint(names.attributes):
            raise _UnknowableError
        self.attributes.update(dict.fromkeys(names.attributes))
        for name in names.globals:
            yield function.__globals__.get(name, ...)
        for name in names.imports:
            if name not in sys.modules:
                raise _UnknowableError
            yield sys.modules[name]

    def visit_object(self, item: Any) -> Iterator[Any]:
        kind = type(item)
        yield kind
        if isinstance(item, _SEQUENCES + _MAPPINGS):
            if len(item) > _MAX_OBJECTS:  # type: ignore[arg-type]
                raise _UnknowableError
            yield from item  # type: ignore[misc]
            if isinstance(item, _MAPPINGS):
                yield from item.values()
        elif isinstance(item, functools.partial):
            yield from (item.func, item.args, item.keywords)
        elif kind is not types.SimpleNamespace:
            if not all(map(_is_python_class, kind.__mro__[:-1])):
                raise _UnknowableError
            if not dataclasses.is_dataclass(item):
                self.tokens.append(_Reference(item))
        yield getattr(item, "__dict__", None)
        for base in kind.__mro__:
            if "__slots__" in vars(base):
                for name, slot in vars(base).items():
                    if isinstance(slot, types.MemberDescriptorType):
                        yield getattr(item, name, ...)


def _is_python_class(kind: type) -> bool:
    """Whether instances keep all that this class gives them in ``__dict__`` or in slots."""
    if kind.__name__ == "Generic" and kind.__module__ == "typing":
        return True
    members = vars(kind)
    in_c = isinstance(members.get("__new__"), types.BuiltinFunctionType) or isinstance(
        members.get("__init__"), types.WrapperDescriptorType
    )
    return kind.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE and not in_c
