"""A researcher's own recovery algorithm, named as FILE.py:NAME.

`NAME(edges, signatures)` is called once for each matrix. It returns a function from
`(source, hops, provenance)` to a path or None. Both get copies of their arrays, and what they print
goes to standard error, so that they cannot disturb the other algorithms or the results.
"""

import inspect
import json
import sys
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count
from pathlib import Path
from time import perf_counter
from types import ModuleType
from typing import Any

import numpy as np

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.result import NodePath, Provenance, Recovery
from rsu_decoder.recovery.sensing import UNDECIDED, SensingMatrix

SPELLING = "FILE.py:NAME"

_WANTED = "must take (edges, signatures), and return a function of (source, hops, provenance)"
_SHOWN_CASE_CHARS = 160
_module_numbers = count()


class AlgorithmError(InputError):
    """It raised, or its answer was malformed. `case` is as a line of `ncee recover` gives it."""

    def __init__(
        self, message: str, algorithm: str, codebook: Codebook, case: dict[str, Any] | None
    ) -> None:
        super().__init__(message, algorithm, codebook, case)  # so that it can cross processes
        self.algorithm, self.codebook, self.case = algorithm, codebook, case

    def __str__(self) -> str:
        return str(self.args[0])


def is_user_algorithm(name: str) -> bool:
    return ":" in name or name.lower().endswith(".py")


@cache
def load(name: str) -> Callable[..., Any]:
    """The function NAME of FILE.py, which is run once in each process."""
    file, _, function = name.rpartition(":")
    if not (file and function.isidentifier()):
        raise InputError(f"write your algorithm as {SPELLING}, and not as {name}")
    module = _module(Path(file))
    if not callable(found := getattr(module, function, None)):
        own = (key for key, value in vars(module).items() if _is_defined_in(value, module))
        raise InputError(f"{file} has no function {function}; it has {', '.join(own) or 'none'}")
    try:
        with suppress(ValueError):  # some built-in functions have no signature
            inspect.signature(found).bind("edges", "signatures")
    except TypeError:
        raise InputError(f"{name} {_WANTED}") from None
    return found  # type: ignore[no-any-return]


@cache
def _module(file: Path) -> ModuleType:
    if not file.is_file():
        raise InputError(f"there is no file {file}; give your algorithm as {SPELLING}")
    module = ModuleType(f"ncee_user_algorithm_{next(_module_numbers)}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module  # dataclasses look for it there
    sys.path.append(str(file.resolve().parent))  # it may import the files beside it
    try:
        with redirect_stdout(sys.stderr):
            # From source each time: cached bytecode can miss an edit made within the second.
            exec(compile(file.read_bytes(), file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{file} cannot be loaded: {_explained(error, str(file))}") from None
    return module


def _is_defined_in(value: object, module: ModuleType) -> bool:
    return callable(value) and getattr(value, "__module__", None) == module.__name__


def _explained(error: BaseException, file: str) -> str:
    """With the last line of the user's file that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename) == Path(file)]
    where = f" on line {lines[-1]}" if lines else ""
    return f"{type(error).__name__}{where}" + (f" ({error!s:.200})" if str(error) else "")


@dataclass(eq=False)
class UserRecoverer:
    name: str
    codebook: Codebook
    seconds: float = 0.0
    """What the user's function took for the last case, without the checks around it."""

    def __post_init__(self) -> None:
        make, signatures = load(self.name), self.codebook.signatures
        # Bytes would wrap round in `2 * signatures - 1`.
        wide = signatures.astype(np.float64 if signatures.dtype.kind == "f" else np.int64)
        self._dtype = wide.dtype
        self._solve = self._call(None, make, self.codebook.edges.copy(), wide)
        if not callable(self._solve):
            raise self._error(f"returned {self._solve!r:.60}", None, f"it {_WANTED}")

    def path(self, source: int, hops: int, provenance: Provenance) -> NodePath | None:
        """Its answer, which is well formed but may be wrong."""
        field = np.array(provenance)
        case = {"source": source, "hops": hops, "provenance": field.tolist()}
        field = field.astype(np.result_type(field, self._dtype))
        answer = self._call(case, self._solve, source, hops, field)
        if answer is None:
            return None
        path = answer.tolist() if isinstance(answer, np.ndarray) else answer
        if not (
            isinstance(path, list | tuple)
            and all(map(self._is_node, path))
            and (*path[:1], *path[1:][-1:]) == (source, 0)
        ):
            wanted = f"an answer is None, or a list of node ids from {source} to 0"
            raise self._error(f"answered {path!r:.60}", case, wanted)
        return tuple(map(int, path))

    def recover(
        self, source: int, hops: int, provenance: Provenance, last_relay: int | None = None
    ) -> Recovery:
        """The status is ours to give: `matched` only if the path does explain the field."""
        path = self.path(source, hops, provenance)
        measured = self._matrix.measurement(source, hops, provenance)
        if path is None:
            return UNDECIDED
        if measured is not None and len(set(path)) == len(path) == hops + 1:
            (recovery,) = self._matrix.choose(measured, [(0, path)])
            if recovery.path:
                return recovery
        return Recovery("guess", path, detail=f"not a path of {hops} hops in this codebook")

    @cached_property
    def _matrix(self) -> SensingMatrix:
        return SensingMatrix(self.codebook.edges, self.codebook.signatures, centre=False)

    def _is_node(self, value: object) -> bool:
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        return is_number and value in range(self.codebook.nodes)

    def _call(self, case: dict[str, Any] | None, function: Any, *arguments: object) -> Any:
        try:
            with redirect_stdout(sys.stderr):
                start = perf_counter()
                result = function(*arguments)
                self.seconds = perf_counter() - start
        except (Exception, SystemExit) as error:
            file = self.name.rpartition(":")[0]
            raise self._error(f"raised {_explained(error, file)}", case) from None
        return result

    def _error(self, problem: str, case: dict[str, Any] | None, fix: str = "") -> AlgorithmError:
        size = f"{self.codebook.nodes} nodes and {self.codebook.symbols} symbols"
        shown = json.dumps(case)
        if len(shown) > _SHOWN_CASE_CHARS:
            shown = shown[:_SHOWN_CASE_CHARS].rpartition(",")[0] + ", ...]}"
        where = f"for the case {shown}, at {size}" if case else f"for the matrix of {size}"
        message = f"{self.name} {problem} {where}" + (f"; {fix}" if fix else "")
        return AlgorithmError(message, self.name, self.codebook, case)
