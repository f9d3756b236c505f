import csv
from unittest.mock import patch

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from protocol.errors import DataError
from site_agent.reader import delimited
from tests.exports import read, save, target_plan, text

NUMBERS = target_plan(x="continuous")
MIXED = target_plan(x="continuous", g=["None", "NA", "é"])
floats = st.floats(allow_nan=False, allow_infinity=False)
notes = st.text(alphabet='ab ,;"\n\t|é', max_size=6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@given(
    rows=st.lists(st.tuples(floats, notes, st.integers(0, 2)), min_size=1, max_size=5),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    block=st.sampled_from([1, 30, 10**6]),
)
def test_any_dialect_gives_back_the_very_floats(folder, rows, delimiter, decimal, encoding, line_end, quoting, block):
    cells = [[repr(x).replace(".", decimal), note, MIXED.covariates["g"].labels[g]] for x, note, g in rows]
    content = text(cells, ["x", "note", "g"], delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    with patch.object(delimited, "BLOCK_CHARACTERS", block):
        cohort = read(save(folder, content.encode(encoding)), MIXED, decimal=decimal)
    assert cohort.covariates["x"].tolist() == [x for x, _, _ in rows]
    assert cohort.covariates["g"].tolist() == [g for _, _, g in rows]


@settings(max_examples=300)
@given(
    numbers=st.lists(st.integers(-(10**4), 10**4) | st.integers(-(10**10), 10**10), min_size=1, max_size=5),
    places=st.integers(0, 4),
    marks=st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " ")]),
    block=st.sampled_from([1, 10**6]),
)
@example(numbers=[1234], places=0, marks=(",", "."), block=1)
@example(numbers=[1234, 1234567], places=0, marks=(".", ","), block=1)
def test_any_locale_is_read_rightly_or_called_ambiguous(folder, numbers, places, marks, block):
    decimal, group = marks
    plain = [f"{number / 10**places:,.{places}f}" for number in numbers]
    cells = [["p", cell.translate({ord("."): decimal, ord(","): group})] for cell in plain]
    path = save(folder, text(cells, ["id", "x"], delimiter=";" if decimal == "," else ","))
    expected = [float(cell.replace(",", "")) for cell in plain]
    with patch.object(delimited, "BLOCK_CHARACTERS", block):
        assert read(path, NUMBERS, decimal=decimal).covariates["x"].tolist() == expected
        try:
            assert read(path, NUMBERS).covariates["x"].tolist() == expected
        except DataError as error:
            assert "is ambiguous" in str(error)


def outcome(path):
    try:
        cohort = read(path, MIXED)
    except DataError:
        return "refused"
    return cohort.left_out, {name: column.tolist() for name, column in cohort.covariates.items()}


@settings(max_examples=300)
@given(st.lists(st.sampled_from(["1,a,NA\n", "2.5,", ",None\n", '"', '""', ",", "\n", " ", "7", "\0"]), max_size=10))
def test_the_fast_and_the_careful_splitter_agree(folder, pieces):
    path = save(folder, "x,note,g\n" + "".join(pieces))
    fast = outcome(path)
    with patch.object(delimited.DelimitedTable, "_split_regular", return_value=None):
        assert outcome(path) == fast


@given(
    st.sampled_from(
        [b"", b"x,g\n", b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15", b"$FL2", b"\x28\xb5\x2f\xfd"]
    ),
    st.binary(max_size=80),
)
def test_any_bytes_give_rows_or_a_message(folder, start, rest):
    result = outcome(save(folder, start + rest))
    assert result == "refused" or len(result[1]["x"]) > 0
