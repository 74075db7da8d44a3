"""Matrices and experiment files, as people save them."""

import io
import json

import numpy as np
import pytest
from helpers import ROOT
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ssf_swarm as ssf

N = np.array([[90, 5, 4, 1], [10, 80, 2, 8], [3, 1, 91, 5], [2, 12, 6, 80]]) / 100
NAMES = ["00", "01", "10", "11"]
many = settings(max_examples=500, suppress_health_check=[HealthCheck.function_scoped_fixture])
TITLES = ["", "Noise, room 2\n", "# 2026-03-01\n\n", "Kanal für Läufe\n", "Noise in the lab\n"]
TITLES += ["Run 3 2026\n", "Counts of all\n"]


def read(data, tmp_path):
    (path := tmp_path / "matrix").write_bytes(data.encode() if isinstance(data, str) else data)
    return ssf.read_matrix(path)


@pytest.mark.slow
@many
@given(
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    cell=st.sampled_from(["{p:.2f}", "{p:.3e}", "{c}", "{c}%", "{c}.0 %", "{many}", '"{p}"']),
    comma=st.booleans(),
    rows=st.none() | st.permutations(range(4)),
    columns=st.permutations(range(4)),
    names=st.sampled_from(
        [NAMES, ["0", "1", "10", "11"], ["0", "1", "2", "3"], ["s" + n for n in NAMES]]
    ),
    corner=st.sampled_from(["", "sent"]),
    title=st.sampled_from(TITLES),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
)
def test_every_saved_form_gives_the_clean_result(
    tmp_path, delimiter, cell, comma, rows, columns, names, corner, title, newline, encoding
):
    def spelt(p, scale):
        text = cell.format(p=p, c=round(100 * p), many=round(100 * p) * scale)
        return text.replace(".", ",") if comma and ("," not in delimiter or '"' in cell) else text

    if rows is None:
        table = [[spelt(p, 3 + i) for p in row] for i, row in enumerate(N)]
    else:
        table = [[corner, *(names[j] for j in columns)]]
        table += [[names[i], *(spelt(N[i, j], 3 + i) for j in columns)] for i in rows]
    text = (title + "".join(delimiter.join(row) + "\n" for row in table)).replace("\n", newline)
    np.testing.assert_allclose(read(text.encode(encoding), tmp_path), N, atol=1e-12)


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        npy(N),
        npy(np.asfortranarray((N * 300).round().astype(">i2"))),
        json.dumps(N.tolist()),
        json.dumps({"N": N.tolist(), "delta": 0.12}),
        json.dumps({a: dict(zip(NAMES, N[NAMES.index(a)], strict=True)) for a in NAMES[::-1]}),
        "00,01,10,11\n" + "\n".join(",".join(map(str, row)) for row in N),
        "\n".join(",".join([name, *map(str, row)]) for name, row in zip(NAMES, N, strict=True)),
        "sep=;\n;;;;;\n"
        + "\n".join(";" + ";".join(map(str, row)) + ";" for row in N)
        + "\n;;;;;\n",
    ],
    ids=range(8),
)
def test_other_forms(data, tmp_path):
    np.testing.assert_allclose(read(data, tmp_path), N, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        ",read 1,read 0\nsent,,\nsent 0,.1,.9\nsent 1,.8,.2",
        "# sent,1,0\n0,.1,.9\n1,.8,.2",
        "sent,one,zero\n0,.1,.9\n1,.8,.2",
        "Noise, lab\n0,.9,.1\n1,.2,.8",
        "# run 1, room 0\n0,.9,.1\n# moved the hub\n1,.2,.8",
    ],
)
def test_column_labels_are_told_from_titles(text, tmp_path):
    np.testing.assert_allclose(read(text, tmp_path), [[0.9, 0.1], [0.2, 0.8]])


def test_rounded_rows_are_scaled_and_identities_are_not_labels(tmp_path):
    np.testing.assert_allclose(read("0.666 0.333\n0.333 0.666", tmp_path)[0], [2 / 3, 1 / 3])
    assert read("0,1\n1,0\n", tmp_path).tolist() == [[0, 1], [1, 0]]
    assert read("0,1\n0,1\n1,0\n", tmp_path).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("0.9,0.2\n0.1,0.8", "columns sum to 1 and its rows do not"),
        ("90,20\n10,80", "columns sum to 100"),
        ("1,0,0\n0.5,,0.5\n0,0,1", "line 2, column 2 is empty"),
        ("1,0,0\n0.5,0.5,\n0,0,1", "line 2, column 3 is empty"),
        ("1,0,0\n0.5,n/a,0.5\n0,0,1", "line 2, column 2: 'n/a' is not a number"),
        ("1,0\n-0.1,1.1", "line 2, column 1: -0.1 is negative"),
        ("0.9,0.1\n0.3,0.5", "line 2 sums to 0.8"),
        ("1,0,0\n0,1\n0,0,1", "line 2 has 2 cells"),
        ("0.9,0.1,0\n0.2,0.8,0", "square"),
        ("1.200;300\n40;2.500", "thousands separator"),
        ("1,0\n0.1,0.9\n0.8,0.2", "columns are labelled out of order"),
        (",00,01,01,11\n00,1,0,0,0\n01,0,1,0,0\n10,0,0,1,0\n11,0,0,0,1", "line 1|name each symbol"),
        ("sent,0,,2\n0,1,0,0\n1,0,1,0\n2,0,0,1", "labels in line 1"),
        (",0,1,All\n0,90,10,100\n1,20,70,100\nAll,110,80,200", "line 3 gives a total of 100"),
        ("0,90,10\n1,20,80\nTotal,110,95", "line 3 gives a total of 95"),
        ("90,10,100\n30,70,100\n120,80,200", "line 3 and the last column are totals"),
        ('{"0": {"0": 900, "1": 300}, "1": {"0": 100, "1": 700}}', "rows or the columns"),
        ("# 1,0\n0.1 0.9\n0.8 0.2", "columns are labelled out of order"),
        ("Run 1, room 0\n0,.9,.1\n1,.2,.8", "line 1 may be a title"),
        ("sent,left,right\n0,.1,.9\n1,.8,.2", "the columns left, right"),
        ("[[NaN, 0.1], [0.2, 0.8]]", "row 1, column 1: 'nan' is not a number"),
        ("[[1, 0], [0, 1]", "line 1, column 16"),
        ("[[1, 0], [null, 1]]", "row 2, column 1 is empty"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04\x14\x00\x06\x00spreadsheet", "not a text file"),
        (npy(np.array([{}], dtype=object)), "array of numbers"),
        (npy(np.eye(65)), "limit of 64"),
        ("0," * 600_000, "limit of 1,000,000 bytes"),
    ],
    ids=lambda _: "",
)
def test_an_ambiguous_or_bad_matrix_names_its_cause(data, message, tmp_path):
    with pytest.raises(ssf.InputError, match=message):
        read(data, tmp_path)


@many
@given(st.text('01,;.% \n\te-"[]{}:x', max_size=40) | st.binary(max_size=40))
def test_any_file_is_a_stochastic_matrix_or_a_clear_error(tmp_path, data):
    try:
        matrix = read(data, tmp_path)
    except ssf.InputError as error:
        assert str(tmp_path) in str(error)
    else:
        np.testing.assert_allclose(matrix.sum(axis=1), 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_an_experiment_file_in_any_encoding(encoding, tmp_path):
    clean = ROOT / "examples" / "uneven-links.toml"
    (tmp_path / "e.toml").write_bytes(clean.read_text().replace("\n", "\r\n").encode(encoding))
    assert ssf.load_experiment("e.toml") == ssf.load_experiment(clean)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trails = 3", "unknown key `trails`. Did you mean `trials`"),
        ("Loss = 0.1", "Did you mean `loss`"),
        ("[scene]\nrange = 3", "Did you mean `scene.range_m`"),
        ("[scene]\ntrials = 3", "unknown key `scene.trials`. Did you mean `trials`"),
        ("[[scene.links]]\nloss = 0.1\nsender = [1]", "Did you mean `scene.links.senders`"),
        ("loss = 0,2", "line 1"),
        ("loss = 20", "`loss`: should be less than 1, not 20"),
        ("trials = true", "`trials`"),
        ("start = “wrong”", "straight quotes"),
        ('start = "rong"', "`start`: should be 'clean', 'wrong'"),
        ("format = 2\nnovelty = 1", "format 2.*Upgrade"),
        ("inject = [[0.5, 0.5], [0.5, 0.5]]", "singular"),
        ('note = "caf\xe9"', "line 1: not Unicode"),
    ],
)
def test_a_bad_experiment_file_names_its_cause(text, message, tmp_path):
    (tmp_path / "e.toml").write_bytes(text.encode("utf-8" if "“" in text else "cp1252"))
    with pytest.raises(ssf.InputError, match=message):
        ssf.load_experiment("e.toml")


def test_no_break_spaces_count_as_spaces_outside_strings(tmp_path):
    (tmp_path / "e.toml").write_bytes('\xa0trials\xa0=\xa03\xa0\nnote = "a\xa0b"'.encode())
    assert ssf.load_experiment("e.toml") == ssf.Experiment(trials=3, note="a\xa0b")


def test_only_run_json_stands_for_a_run():
    with pytest.raises(ssf.InputError, match="neither a TOML"):
        ssf.load_experiment(ROOT / "host/tests/compat/format_1/record/calibration.json")


def test_flags_override_the_file_and_paths_are_relative_to_it(tmp_path):
    (folder := tmp_path / "elsewhere").mkdir()
    (folder / "n.csv").write_text("90,10\n20,80")
    (folder / "e.toml").write_text('trials = 3\nloss = 0.1\ninject = "n.csv"\nprotocol = "sf"')
    loaded = ssf.load_experiment(folder / "e.toml", trials=7, loss=None)
    assert (loaded.trials, loaded.loss, loaded.inject) == (7, 0.1, [[0.9, 0.1], [0.2, 0.8]])


@pytest.mark.parametrize("level", ["0.01", ".01", "1e-2"])
def test_a_number_for_inject_is_no_file_name(level):
    assert ssf.load_experiment(inject=level).inject == ssf.uniform_noise(0.01).tolist()
    assert ssf.load_experiment(inject=level) == ssf.Experiment(inject=0.01)
