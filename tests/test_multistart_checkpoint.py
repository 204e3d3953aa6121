"""A search resumes from its checkpoint file, and refuses one that is not its own."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from support.models import point
from support.optimality import state
from support.search_models import camel, haverly, ridge

TESTS = Path(__file__).parent
RIDGE = {"variables": "design", "starts": 12}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.json"


def search(m, path, callback=None, **options):
    options["checkpoint_file"] = path
    solver = pyo.SolverFactory("procopt_multistart")
    return solver.solve(m, options=options, callback=callback).solver


@pytest.mark.parametrize("stop", [0, 6, 15, 21])
def test_a_stopped_search_resumes_to_the_same_answer(path, stop):
    whole, m, later = ridge(), ridge(), []
    expected = search(whole, None, **RIDGE)
    search(m, path, lambda progress: progress.iteration == stop, **RIDGE)
    found = search(m, path, later.append, **RIDGE)  # from the point that the stopped one loaded
    assert (found.starts, found.optima, point(m)) == (
        expected.starts,
        expected.optima,
        point(whole),
    )
    assert len(later) == len(expected.starts) - stop - 1
    assert os.listdir(path.parent) == [path.name]


def test_a_killed_process_resumes_to_the_same_answer(path):
    script = f"""
import os, time, pyomo.environ as pyo, pyomo_procopt
from support.search_models import haverly
def die(progress):
    time.sleep(0.1)
    if progress.iteration == 7:
        os._exit(9)
options = {{"checkpoint_file": {str(path)!r}}}
pyo.SolverFactory("procopt_multistart").solve(haverly(1), options=options, callback=die)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=TESTS, check=False).returncode == 9
    later = []
    found, expected = search(haverly(1), path, later.append), search(haverly(1), None)
    assert (found.starts, found.optima) == (expected.starts, expected.optima)
    assert 13 <= len(later) < 21


def test_a_failed_write_spares_the_old_file_and_the_search(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    def fill_disk(progress):
        monkeypatch.setattr(os, "fsync", full)

    found = search(camel(), path, fill_disk)
    assert "No space left" in found.message
    assert os.listdir(path.parent) == [path.name]
    monkeypatch.undo()
    assert search(camel(), path).optima == found.optima


def test_a_file_of_version_1_is_read(path):
    shutil.copy(TESTS / "data" / "multistart_checkpoint_v1.json", path)
    m = ridge()
    assert "16 results were read" in search(m, path, **RIDGE).message
    assert m.design.value == pytest.approx(8, abs=0.01)


def resealed(data, change):
    head, body = map(json.loads, data.splitlines())
    change(head, body)
    text = json.dumps(body).encode()
    return json.dumps(head | {"sha256": hashlib.sha256(text).hexdigest()}).encode() + b"\n" + text


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: b"", "no checkpoint"),
        (lambda data: b"\x80\x04\x95 not text", "no checkpoint"),
        (lambda data: b'{"my": "notes"}', "no checkpoint"),
        (lambda data: data[: len(data) // 2], "is damaged"),
        (lambda data: data.replace(b'"iterations": ', b'"iterations": 1'), "is damaged"),
        (lambda data: resealed(data, lambda head, _: head.update(version=2)), "version 2"),
        (lambda data: resealed(data, lambda _, body: body.pop("marks")), "is damaged"),
        (lambda data: resealed(data, lambda _, body: body.update(base="AAAA")), "is damaged"),
    ],
)
def test_a_damaged_file_is_refused_and_left_alone(path, spoil, words):
    search(camel(), path, starts=2)
    path.write_bytes(damaged := spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=f"search.json.*{words}"):
        search(camel(), path, starts=2)
    assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("edit", "options", "words"),
    [
        (lambda m: m.weight.set_value(1.001), {}, "another model: the objective differs"),
        (lambda m: setattr(m.height, "sense", pyo.maximize), {}, "the objective differs"),
        (lambda m: m.y.setub(3), {}, "another model: y differs"),
        (lambda m: m.ring.set_value(m.x**2 + m.y**4 <= 9), {}, "another model: ring differs"),
        (lambda m: m.ring.deactivate(), {}, "another model, with other variables or constraints"),
        (lambda m: None, {"seed": 1}, r"option seed \(0, not 1\)"),
        (lambda m: None, {"tol": 1e-3}, "option tol"),
        (lambda m: None, {"variables": "x"}, "option variables"),
    ],
)
def test_a_file_from_another_model_or_search_is_refused(path, edit, options, words):
    m = camel()
    m.ring = pyo.Constraint(expr=m.x**2 + m.y**2 <= 9)
    search(m, path, starts=2)
    edit(m)
    before = state(m)
    with pytest.raises(ValueError, match=f"search.json.*{words}"):
        search(m, path, starts=2, **options)
    assert state(m) == before


def test_a_path_that_cannot_be_used_is_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="cannot be written"):
        search(camel(), tmp_path / "missing" / "search.json")
    with pytest.raises(ValueError, match="is not a file"):
        search(camel(), tmp_path)


def test_components_among_the_options_are_saved_by_name(path):
    first, second = camel(), camel()
    search(first, path, starts=2, solver="procopt_rsqp", decisions=[first.x])
    found = search(second, path, starts=2, solver="procopt_rsqp", decisions=[second.x])
    assert "3 results were read" in found.message
