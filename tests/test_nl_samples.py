"""Small NL files for the other NL tests, written without the code under test."""

import struct
from pathlib import Path

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

DATA = Path(__file__).parent / "data" / "nl"
HS071 = (DATA / "hs071.nl").read_text()


def nl_text(body, variables=2, constraints=0, objectives=1, **lines):
    """A file whose segments are ``body``, with ``;`` for line breaks, and free variables."""
    header = {
        "first": "g3 1 1 0",
        "sizes": f"{variables} {constraints} {objectives} 0 0",
        "nonlinear_rows": "0 0",
        "network": "0 0",
        "nonlinear": "0 0 0",
        "functions": "0 0 0 1",
        "discrete": "0 0 0 0 0",
        "nonzeros": "0 0",
        "names": "0 0",
        "defined": "0 0 0 0 0",
    } | lines
    records = [record.strip() for record in body.split(";") if record.strip()]
    if "b" not in records:
        records += ["b", *["3"] * variables]
    return "\n".join([*header.values(), *records, ""])


def objective_text(terms, **lines):
    """A file that minimises the expression with the space-separated prefix ``terms``."""
    return nl_text("O0 0;" + terms.replace(" ", ";"), **lines)


def save(folder, contents, name="problem.nl"):
    path = folder / name
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path


def write_with_pyomo(model, folder, labels=True):
    """Write ``problem.nl`` with its name files; return its path and the writer's orderings."""
    path = folder / "problem.nl"
    with (
        path.open("w", newline="", encoding="utf-8") as nl,
        path.with_suffix(".row").open("w", encoding="utf-8") as row,
        path.with_suffix(".col").open("w", encoding="utf-8") as col,
    ):
        settings = {"linear_presolve": False, "scale_model": False}
        info = NLWriter().write(model, nl, row, col, symbolic_solver_labels=labels, **settings)
    if not labels:
        path.with_suffix(".row").unlink()
        path.with_suffix(".col").unlink()
    return path, info


def to_binary(text, order="<"):
    """The binary form of a text file, with the byte order ``<`` or ``>``."""
    lines = text.splitlines()
    header = ["b" + lines[0][1:], *lines[1:10]]
    header[5] = " ".join([*header[5].split()[:2], "1" if order == "<" else "2", "1"])
    parts = ["\n".join([*header, ""]).encode()]

    def pack(code, word):
        if code == "s":
            return pack("i", len(word.encode())) + word.encode()
        return struct.pack(order + code, float(word) if code == "d" else int(word))

    segment = pair = ""
    for line in lines[10:]:
        if line[0] == "h":
            parts += [b"h", pack("s", line.partition(":")[2])]
            continue
        line = line.partition("#")[0]
        if line[0].isalpha() or segment in ("r", "b"):
            key, words = line[0], line[1:].split()
            parts.append(key.encode())
            codes = {"n": "d", "s": "h", "F": "iiis", "S": "iis"}.get(key, "iii")
            if key.isdigit():
                codes = "ii" if key == "5" else "dd"
            else:
                segment, pair = key, "ii" if key == "S" and int(words[0]) < 4 else "id"
        else:
            words, codes = line.split(), pair
        parts += map(pack, codes, words)
    return b"".join(parts)


def objective_at(model, *point):
    """The active objective at ``x = point``."""
    for variable, value in zip(model.x.values(), point, strict=False):
        variable.set_value(value, skip_validation=True)
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    return pyo.value(objective)


def test_binary_sample_has_the_documented_layout():
    binary = to_binary(nl_text("O0 1; o2; n1; v0; b; 2 -2", variables=1), ">")
    assert binary.endswith(
        b"\nO\0\0\0\0\0\0\0\1o\0\0\0\2n\x3f\xf0\0\0\0\0\0\0v\0\0\0\0b2\xc0\0\0\0\0\0\0\0"
    )
