"""Damaged and unsupported files get their place and the cause."""

import gzip
import re
import tracemalloc

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements
from test_nl_samples import HS071, objective_text, save, to_binary, write_with_pyomo

from pyomo_procopt.model.nl import files, read_nl

BINARY = to_binary(HS071)


def refusal(folder, contents):
    with pytest.raises(ValueError, match=r"problem\.nl, (line|byte) \d+: .*; ") as raised:
        read_nl(save(folder, contents))
    assert "\n" not in str(raised.value)
    return str(raised.value)


@pytest.mark.parametrize(
    ("line", "replacement", "cause"),
    [
        (1, "var x >= 0;", "not an NL file"),
        (1, "g3 1 1", "as many options"),
        (1, "g3 1 x 0", "integer options"),
        (1, "h3 1 1 0", "binary form 'h'"),
        (2, "4 2", "at least 3 counts"),
        (2, "-4 2 1 0 1", "counts in the header"),
        (2, "4 2 1 0 1 3", "logical constraints"),
        (5, "9 4 4", "9 nonlinear variables out of 4"),
        (7, "0 1 0 0 0", "1 discrete variables among 0"),
        (11, "V9 0 0", "V9 is not among the 1 defined"),
        (11, "L0", "logical constraint L0"),
        (11, "Q0", "expected the start of a segment, found 'Q0'"),
        (12, "o99", "o99 is not a known operator"),
        (12, "o74", "alldiff"),
        (12, "f0 2", "f0 is not declared"),
        (13, "v4", "v4 is neither a variable nor defined"),
        (13, "v-1", "v-1 is neither"),
        (13, "n1,5", "expected a number after 'n', found 'n1,5'"),
        (13, "nNaN", "NaN"),
        (13, "h1:a", "a string can only be"),
        (13, "hello", "expected a string"),
        (15, "C2", "there is no constraint 2"),
        (21, "C0", "C0 comes twice"),
        (23, "0", "at least one operand"),
        (23, "four", "expected an integer"),
        (36, "O0 2", "sense is 0"),
        (44, "x2000000000", "claims 2000000000 values"),
        (45, "4 1", "there is no variable 4"),
        (45, "0 inf", "value for variable 0 is inf"),
        (45, "0 1 2", "an index and a number"),
        (50, "6 1", "bounds of a constraint"),
        (50, "2 nan", "constraint 0 has the bounds nan"),
        (53, "0 1", "a number, a number after '0'"),
        (53, "2 inf", "variable 0 has the bounds inf"),
        (57, "k2", "2 column counts"),
        (62, "0 nan", "is nan"),
    ],
)
def test_wrong_line(tmp_path, line, replacement, cause):
    lines = HS071.splitlines()
    lines[line - 1] = replacement
    message = refusal(tmp_path, "\n".join(lines))
    assert f"line {line}: " in message
    assert cause in message


def test_blank_lines_are_counted(tmp_path):
    assert "line 15: " in refusal(tmp_path, HS071.replace("o2\n", "\n\n\no99\n", 1))


def test_wrong_byte(tmp_path):
    offset = BINARY.index(b"o\x36\0\0\0")
    damaged = BINARY[:offset] + b"?" + BINARY[offset + 1 :]
    assert f"byte {offset}: expected an operator" in refusal(tmp_path, damaged)


def test_unknown_arithmetic(tmp_path):
    assert "not IEEE" in refusal(tmp_path, BINARY.replace(b"\n0 0 1 1\n", b"\n0 0 5 1\n"))


def test_every_cut_is_noticed(tmp_path):
    lines = HS071.splitlines(keepends=True)
    for count in range(len(lines)):
        refusal(tmp_path, "".join(lines[:count]))
    for size in range(len(BINARY)):
        refusal(tmp_path, BINARY[:size])


@pytest.mark.parametrize("count", [10**6, 2**31, 10**30])
@pytest.mark.parametrize(
    ("line", "template"),
    [
        ("sizes", "{} 0 1 0 0"),
        ("sizes", "2 {} 1 0 0"),
        ("sizes", "2 0 {} 0 0"),
        ("functions", "0 {} 0 1"),
        ("nonzeros", "{} 0"),
        ("defined", "0 0 {} 0 0"),
    ],
)
def test_absurd_sizes_allocate_nothing(tmp_path, line, template, count):
    tracemalloc.start()
    try:
        message = refusal(tmp_path, objective_text("v0", **{line: template.format(count)}))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert f"claims {count:,} " in message
    assert peak < 500_000


def test_absurd_operand_count(tmp_path):
    assert "found 'b'" in refusal(tmp_path, objective_text("o54 2000000000 v0 v1"))


def test_piecewise_linear_term_needs_numbers(tmp_path):
    assert "must be numbers" in refusal(tmp_path, objective_text("o64 2 n1 v1 n2 v0"))


def test_compressed_file(tmp_path):
    assert "compressed" in refusal(tmp_path, gzip.compress(HS071.encode(), mtime=0))


def test_missing_file_folder_and_size_limit(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"absent\.nl"):
        read_nl(tmp_path / "absent")
    with pytest.raises(ValueError, match="is a folder"):
        read_nl(tmp_path)
    monkeypatch.setattr(files, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="the limit is 100"):
        read_nl(save(tmp_path, HS071))


def test_sos_is_refused_by_name(tmp_path):
    m = pyo.ConcreteModel()
    m.weight = pyo.Var([1, 2], bounds=(0, 1))
    m.one = pyo.SOSConstraint(var=m.weight, sos=1)
    m.cost = pyo.Objective(expr=m.weight[1] - m.weight[2])
    path, _ = write_with_pyomo(m, tmp_path)
    assert "variable weight[1] is in an SOS" in refusal(tmp_path, path.read_text())


def test_complementarity_is_refused_by_name(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    m.valve = Complementarity(expr=complements(m.x[1] >= 0, m.x[2] >= 0))
    m.cost = pyo.Objective(expr=m.x[1] + m.x[2])
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    path, _ = write_with_pyomo(m, tmp_path)
    assert "constraint valve.c is a complementarity" in refusal(tmp_path, path.read_text())


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    sample=st.sampled_from([re.sub("\t#.*", "", HS071).encode(), BINARY]),
    place=st.floats(0, 1),
    removed=st.integers(0, 6),
    inserted=st.binary(max_size=3)
    | st.text("0123456789-.\n onvfhSVCJ", max_size=4).map(str.encode),
)
def test_any_edit_reads_or_is_located(tmp_path_factory, sample, place, removed, inserted):
    start = int(place * len(sample))
    edited = sample[:start] + inserted + sample[start + removed :]
    folder = tmp_path_factory.getbasetemp()
    try:
        read_nl(save(folder, edited))
    except ValueError:
        refusal(folder, edited)
