"""Raw cells, as every format hands them over, and how their spellings are compared and quoted."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from estimators.core.cohort import Array
from protocol.spelling import spelling_key

# An Arrow array, or a list where one column mixes types, as a spreadsheet's may.
Cells: TypeAlias = "pa.Array | list[Any]"

# What programs write for a missing value, and nobody names a level.
MISSING_MARKS = frozenset({"", ".", "nan", "<na>", "#n/a", "#null!", "\\n"})
# Missing among numbers, but among words they may be a level that the plan forgot. "None" can also mean zero.
MISSING_WORDS = frozenset({"na", "n/a", "null"})

_text_key = lru_cache(maxsize=4096)(spelling_key)


def key_of(value: Any) -> str:
    """What all spellings of a header, level or site share. Empty for an empty cell."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return _text_key(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def quoted(value: Any) -> str:
    """A cell for a message: short, and with no control character that a terminal would obey."""
    text = "" if value is None else str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def from_values(values: Sequence[Any]) -> Cells:
    """Python values as cells. Arrow is not left to infer a type, for it would turn numbers beside dates into dates."""
    types = set(map(type, values)) - {type(None)}
    try:
        if types <= {str}:
            return pa.array(values, pa.string())
        if types <= {int, float}:
            return pa.array(values, pa.float64())
    except (pa.ArrowException, OverflowError, UnicodeError):
        pass  # integers too long for a float stay exact in the list
    return list(values)


def is_text(cells: Cells) -> bool:
    return not isinstance(cells, list) and cells.type in (pa.string(), pa.large_string())


def as_numbers(cells: pa.Array) -> Array:
    """Of integers or floats, with NaN for a null. Arrow's own conversion takes a while, as it imports pandas."""
    return (
        np.asarray(cells.to_numpy(zero_copy_only=False))
        if cells.null_count or not len(cells)
        else np.from_dlpack(cells)
    )


def _python_values(cells: pa.Array) -> list[Any]:
    if cells.type == pa.float32():
        # The shortest decimal that gives this number, which is what was typed: 0.1, not 0.10000000149.
        return [float(str(number)) for number in cells.to_numpy(zero_copy_only=False)]
    try:
        return list(cells.to_pylist())
    except (OverflowError, ValueError):
        return [_python_value(cell) for cell in cells]


def _python_value(cell: pa.Scalar) -> Any:
    try:
        return cell.as_py()
    except (OverflowError, ValueError):
        return "a date out of range"  # as databases write 'infinity'


def distinct(cells: Cells) -> tuple[list[Any], Array]:
    """The different values, and each cell's position among them. Decoding then costs one step a value, not a row."""
    if isinstance(cells, list):
        seen: dict[tuple[type, str], int] = {}
        positions = np.array([seen.setdefault((type(cell), str(cell)), len(seen)) for cell in cells], dtype=np.intp)
        return [cells[row] for row in np.unique(positions, return_index=True)[1]], positions
    if not pa.types.is_dictionary(cells.type):
        try:
            cells = cells.dictionary_encode()
        except pa.ArrowNotImplementedError:
            return distinct(_python_values(cells))
    values, indices = _python_values(cells.dictionary), cells.indices
    if indices.null_count:
        indices = indices.cast(pa.int32()).fill_null(len(values))
        values.append(None)
    return values, as_numbers(indices)


def is_blank(cells: Cells) -> Array:
    values, positions = distinct(cells)
    return np.array([key_of(value) in MISSING_MARKS for value in values], dtype=bool)[positions]


def take(cells: Cells, rows: Array) -> Cells:
    return [cells[row] for row in rows] if isinstance(cells, list) else cells.take(rows)


def cell_at(cells: Cells, row: int) -> Any:
    return cells[row] if isinstance(cells, list) else _python_value(cells[int(row)])
