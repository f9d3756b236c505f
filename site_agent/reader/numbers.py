"""Decoding a column of numbers."""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from estimators.core.cohort import Array
from protocol.errors import InputError
from protocol.spelling import visible
from site_agent.reader.cells import MISSING_MARKS, MISSING_WORDS, Cells, as_numbers, distinct, is_text, key_of
from site_agent.reader.codes import CodeWatch, code_key, holds_code, off_scale_codes
from site_agent.reader.notation import Notation
from site_agent.reader.problems import Fault
from site_agent.reader.settings import ColumnSettings

# SAS and Stata write their special missing values as .a to .z.
_MISSING = MISSING_MARKS | MISSING_WORDS | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"}
_COMMON_MISSING = ("", "NA", ".", "NULL", "N/A")


def _as_number(code: str) -> float:
    try:
        return float(code)
    except ValueError:
        return math.nan


def _text_key(text: str) -> str:
    """What `<0.5` and `< 0,5` share."""
    return re.sub(r"(?<=[0-9]),(?=[0-9])", ".", key_of(text).replace(" ", ""))


class NumberDecoder:
    """Gives float64 in the plan's unit, with NaN for a missing or faulty cell."""

    gap = np.float64("nan")

    def __init__(
        self,
        missing: Sequence[str],
        own: ColumnSettings,
        notation: Notation,
        labels: Mapping[str, str],
        bounds: tuple[float, float] | None = None,
        count: bool = False,
    ) -> None:
        self._own, self._notation, self._bounds, self._count = own, notation, bounds, count
        self._missing = {key_of(code) for code in missing}
        self._missing |= {code for code, label in labels.items() if key_of(label) in self._missing}
        self._written = {visible(code).lower() for code in missing}
        self._mapped = {_text_key(text): number for text, number in own.values.items()}
        self._labels = {} if own.match == "codes" else labels
        meanings = dict.fromkeys(self._missing, math.nan) | own.values
        read = {code: self._readings(code) for code in meanings}
        self._codes = {numbers[0]: meanings[code] for code, numbers in read.items() if len(numbers) == 1}
        self._doubtful = {code: numbers for code, numbers in read.items() if len(numbers) > 1}
        if clash := [text for text, number in own.values.items() if number in self._codes and not read[text]]:
            raise InputError(f"The settings give {clash[0]!r} a number under `values` that is itself a code.")
        self.watch = CodeWatch()

    def _readings(self, code: str) -> list[float]:
        """The numbers that a declared code may stand for: none for a word, and two for `9,999`."""
        if not math.isnan(number := _as_number(code_key(code))):
            return [number]
        readings = (Notation(mark).parse(code, 0) for mark in self._notation.decimal or ".,")
        return sorted({number for number in readings if number is not None})

    def _replace_codes(self, numbers: Array, faults: list[Fault]) -> Array:
        for code, readings in self._doubtful.items():
            fix = "Write the code without a thousands separator, and with a decimal point."
            faults.append(Fault(np.isin(numbers, readings), f"may or may not be the code {code!r}", fix))
        for where, meaning in [(holds_code(numbers, code), meaning) for code, meaning in self._codes.items()]:
            if where.any():
                numbers = np.where(where, meaning, numbers)
        return numbers

    def decode(self, cells: Cells, rows: Array) -> tuple[Array, list[Fault]]:
        faults: list[Fault] = []
        numbers = self._parse(cells, rows, faults)
        precision: np.dtype[Any] = numbers.dtype if numbers.dtype.kind == "f" else np.dtype(float)
        numbers = self._replace_codes(numbers.astype(float, copy=False), faults)
        if not self._bounds and self._own.match != "codes":
            self.watch.add(numbers)
        if self._labels:
            self._check_labels(numbers, faults)
        converted = (self._own.scale, self._own.offset) != (1, 0)
        if converted:
            with np.errstate(over="ignore"):
                numbers = numbers * self._own.scale + self._own.offset

        infinite = np.isinf(numbers)
        if infinite.any():
            faults.append(Fault(infinite, "infinite", "Correct the value, or empty the cell."))
            numbers = np.where(infinite, np.nan, numbers)
        if self._bounds:
            lowest, highest = self._bounds
            # A value on the bound must survive the rounding of a change of unit or of single precision.
            slack = 4 * float(np.finfo(precision).eps) if converted or precision.itemsize < 8 else 0
            outside = (numbers < lowest - slack * abs(lowest)) | (numbers > highest + slack * abs(highest))
            what = f"outside the plan's range of {lowest:g} to {highest:g}" + " once converted" * converted
            fix = "Correct the value, list it under `missing` if it is a code, or set `scale` if the unit differs."
            faults.append(Fault(outside, what, fix))
        if self._count:
            fix = "Correct the value, or list it under `missing` if it is a code."
            faults.append(Fault((numbers < 0) | (numbers > np.floor(numbers)), "not a count (0, 1, 2, ...)", fix))
        return numbers, faults

    def _parse(self, cells: Cells, rows: Array, faults: list[Fault]) -> Array:
        if not isinstance(cells, list):
            if pa.types.is_dictionary(cells.type):
                cells = cells.dictionary_decode()
            if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
                return as_numbers(cells)
            if is_text(cells) and "" not in self._mapped and (numbers := self._parse_plain(cells, rows)) is not None:
                return numbers
        values, positions = distinct(cells)
        first_rows = np.zeros(len(values), dtype=np.intp)
        first_rows[positions[::-1]] = rows[::-1]
        parsed = [self._parse_one(value, row) for value, row in zip(values, first_rows.tolist(), strict=True)]
        # TRUE is 1 in an indicator, but among ages it is a slip.
        indicator = all(number is None or number in (0, 1) or number != number for number in parsed)
        parsed = [None if isinstance(number, bool) and not indicator else number for number in parsed]
        plain = f'decimal = "{self._notation.decimal}"' if self._notation.decimal else "no date or unit"
        fix = (
            f"Write a plain number, with {plain}. Or, for this column in the settings, list the text under `missing`, "
            'or give it a number, as in values = { "<0.5" = 0.25 }.'
        )
        faults.append(Fault(np.array([number is None for number in parsed], bool)[positions], "not a number", fix))
        return np.array(parsed, dtype=float)[positions]

    def _parse_plain(self, cells: pa.Array, rows: Array) -> Array | None:
        """All at once, where every cell is missing or a number without thousands separators."""
        cells = pc.ascii_trim_whitespace(cells)
        common = [text for text in _COMMON_MISSING if _text_key(text) not in self._mapped]
        gaps = pc.is_in(cells, pa.array([*common, *self._written], cells.type))
        if gaps.true_count:
            cells = pc.if_else(gaps, None, cells)
        return self._notation.parse_all(cells, rows)

    def _parse_one(self, value: Any, row: int) -> float | None:
        """NaN for a missing value, and None for something that is not a number."""
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, Real | Decimal):
            number = _as_number(str(value)) if isinstance(value, int) else float(value)
            self._notation.hundreds |= abs(number) >= 100
            return number
        key = key_of(value)
        if self._mapped and math.isnan(_as_number(code_key(key))) and _text_key(key) in self._mapped:
            return self._mapped[_text_key(key)]
        text = visible(value).lower() if isinstance(value, str) else None
        if key in _MISSING or text in self._written:
            return math.nan
        if text in ("true", "false"):
            return math.nan if key in self._missing else text == "true"
        # The number comes first: with a decimal comma, 99.000 is not the code 99.
        parsed = None if text is None else self._notation.parse(text, row)
        return math.nan if parsed is None and key in self._missing else parsed

    def _check_labels(self, numbers: Array, faults: list[Fault]) -> None:
        """A few labelled values among plain ones, such as 999 for 'Refused', are codes rather than measurements."""
        labelled = np.isin(numbers, [_as_number(code) for code, text in self._labels.items() if key_of(text) != code])
        if (labelled | np.isnan(numbers)).all():
            labelled = np.isin(numbers, off_scale_codes(self._labels))
        if labelled.any():
            label = self._labels.get(key_of(float(numbers[labelled][0])))
            fix = 'List it under `missing`, or set match = "codes" for this column if it is a real measurement.'
            faults.append(Fault(labelled, f"a labelled code ({label!r}) among plain numbers", fix))
