"""Tables of data as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_procopt.design.table import Format, Table

PLAIN = "t,c,\u03b8\n0,1.5,-300\n2,,0.25\n"
EXPECTED = [[0, 2], [1.5, np.nan], [-300, 0.25]]
NAMES = ["t", "c", "\u03b8"]


def read(source, **form):
    table = Table(source, NAMES, NAMES, Format(**form))
    assert list(table.columns) == NAMES
    return [table.numbers(name) for name in NAMES]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings(saved, encoding):
    np.testing.assert_equal(read(saved(PLAIN, encoding)), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", ",,\n,,,,\n"),
        PLAIN.replace(",,", ",#N/A,").replace("-", "\u2212"),
        PLAIN.replace("t,c", '"T","C"').replace("1.5", '"15E-1"'),
        "sep=,\nRun 4, by hand\n\n" + PLAIN + "# the end\n",
        "# t c \u03b8\n0  1.5 -300\n2 nan 0.25",
        ",t,c,\u03b8\n0,0,1.5,-300\n1,2,,0.25\n",
    ],
)
def test_layouts(saved, text):
    np.testing.assert_equal(read(saved(text)), EXPECTED)


def test_what_is_ambiguous_needs_an_option(saved):
    with pytest.raises(ValueError, match=r"line 1: the byte 0xe8.*encoding="):
        read(path := saved(PLAIN, "cp1253"))
    np.testing.assert_equal(read(path, encoding="cp1253"), EXPECTED)
    with pytest.raises(ValueError, match=r"line 2: c is '1,500'.*decimal="):
        read(path := saved("t;c;\u03b8\n0;1,500;3\n"))
    assert read(path, decimal=",")[1] == [1.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (PLAIN + "3,1,5,2\n", "line 4 has more cells"),
        (PLAIN + "3,<0.01,2\n", "line 4: c is '<0.01'"),
        (PLAIN + '3,"1,5",2\n', "line 4: c is '1,5'"),
        (PLAIN + "3,1\n", "line 4 has fewer cells"),
        (PLAIN.replace("t,c", "c,c"), "two columns c"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_refusals_name_the_line(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read(saved(text))


def test_arrays_and_frames():
    np.testing.assert_equal(read(np.transpose(EXPECTED)), EXPECTED)
    np.testing.assert_equal(read(np.rec.fromarrays(EXPECTED, names=NAMES)), EXPECTED)
    frame = pytest.importorskip("pandas").DataFrame(dict(zip(NAMES, EXPECTED, strict=True)))
    for source in (
        frame,
        frame.set_index("t"),
        frame.set_index(["t", "c"]),
        frame.convert_dtypes(),
    ):
        np.testing.assert_equal(read(source), EXPECTED)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_infinity=False), min_size=3, max_size=3), st.sampled_from(".,"))
def test_numbers_come_back_exactly(tmp_path_factory, numbers, mark):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    row = ";".join(map(repr, numbers)).replace(".", mark)
    path.write_text(";".join(NAMES) + f"\n{row}\n", encoding="utf-8")
    np.testing.assert_equal(np.ravel(read(path, decimal=mark)), numbers)
