"""A user's Matrix Market and LIBSVM files, as problems."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from sklearn import datasets

from experiments import problems

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def _lines(path: Path) -> list[str]:
    """A file's lines, trimmed."""
    try:
        with _OPENERS.get(path.suffix, open)(path, "rt", encoding="utf-8-sig") as file:
            return [" ".join(line.split()) for line in file]
    except UnicodeDecodeError as error:
        raise ValueError(
            "it is not UTF-8 text. Save it as that or, if it is compressed, end its name with "
            ".gz, .bz2 or .xz"
        ) from error
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"it cannot be read: {error}") from error


def _stream(lines: list[str]) -> io.BytesIO:
    return io.BytesIO("".join(line + "\n" for line in lines).encode())


def _check_entries(lines: list[str], width: int) -> None:
    """SciPy reads a number up to its first odd character, so that 1,5 would pass for 1."""
    entries = [(i, line) for i, line in enumerate(lines, 1) if line and not line.startswith("%")]
    for number, line in entries[1:]:
        try:
            fits = len([float(word) for word in line.split()]) == width
        except ValueError:
            fits = False
        if not fits or "_" in line or not line.isascii():
            raise ValueError(f"line {number} should hold {width} plain numbers, but is {line!r}")


def _matrix(lines: list[str]) -> problems.Problem:
    content = [line for line in lines if line]
    rows, columns, _, layout, field, _ = scipy.io.mminfo(_stream(content))
    if field in ("complex", "pattern"):
        raise ValueError(f"the matrix needs real entries, but is marked {field}")
    if rows != columns or rows == 0:
        raise ValueError(f"the matrix must be square and not empty, but is {rows} by {columns}")
    _check_entries(lines, 3 if layout == "coordinate" else 1)
    matrix = scipy.sparse.csr_array(scipy.io.mmread(_stream(content)), dtype=float)
    if not np.isfinite(matrix.data).all():
        raise ValueError("the matrix has an entry that is not finite")
    if abs(matrix - matrix.T).max() > 1e-12 * abs(matrix).max():
        raise ValueError("the matrix is not symmetric")
    return problems.linear_system(matrix)


def _samples(lines: list[str]) -> tuple[Any, np.ndarray]:
    try:
        return datasets.load_svmlight_file(_stream(lines))
    except (ValueError, OverflowError) as error:
        if len(lines) == 1:
            raise ValueError(
                f"{lines[0][:60]!r} is not 'label index:value ...' ({error})"
            ) from error
        for number, line in enumerate(lines, 1):
            try:
                _samples([line])
            except ValueError as cause:
                raise ValueError(f"line {number}: {cause}") from error
        raise


def _classification(lines: list[str]) -> problems.Problem:
    features, labels = _samples(lines)
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError("a feature or label is not finite")
    if (count := len(np.unique(labels))) != 2:
        raise ValueError(f"logistic regression needs two distinct labels, but there are {count}")
    positive = labels == labels.max()
    if not (features.T @ (2.0 * positive - 1)).any():
        raise ValueError("the features sum to the same in both classes, so zero is the solution")
    return problems.logistic(features, positive)


def read(path: Path) -> problems.Problem:
    """A x = 1 from a Matrix Market file, and ridge logistic regression from a LIBSVM one."""
    try:
        lines = _lines(path)
        first = next(filter(None, lines), None)
        if first is None:
            raise ValueError("it is empty")
        market = first.startswith("%") or ".mtx" in path.suffixes
        return (_matrix if market else _classification)(lines)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from error


def read_all(paths: Sequence[Path]) -> dict[str, problems.Problem]:
    """Each file's problem, under its name, or its path where two share a name."""
    names = [path.name for path in paths]
    return {path.name if names.count(path.name) == 1 else str(path): read(path) for path in paths}
