"""Matrices as numpy, pandas, R and spreadsheets print or save them."""

import io
import pprint
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ssf_swarm as ssf

COUNTS = np.array([[45, 10], [12, 23]])
AXES = [
    ("sent", "read"),
    ("Actual", "Predicted"),
    ("y_true", "y_pred"),
    ("True label", "Predicted label"),
    ("tx", "rx"),
    ("displayed", "observed"),
]


@pytest.fixture
def read(tmp_path):
    def read(data):
        (path := tmp_path / "matrix").write_bytes(data.encode() if isinstance(data, str) else data)
        return ssf.read_matrix(path)

    return read


def shares(counts):
    return counts / counts.sum(axis=1, keepdims=True)


def saved(write, *arguments, **options):
    write(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def random_counts(rng):
    """Lopsided, so that a transposed or reordered reading is far from the right one."""
    size = rng.choice([2, 2, 3, 4, 4, 8])
    counts = rng.integers(0, rng.choice([4, 30, 3000]), (size, size))
    return counts + np.diag(rng.integers(5, 60, size)) + 7 * np.eye(size, k=1, dtype=int)


def random_labels(rng, size):
    bits = [f"{symbol:0{int(size - 1).bit_length()}b}" for symbol in range(size)]
    return [list(range(size)), list(range(1, size + 1)), bits][rng.integers(3)]


NUMPY = {
    "print": str,
    "repr": repr,
    "float32": lambda a: repr(a.astype("float32")),
    "matrix": lambda a: repr(a).replace("array", "matrix"),
    "captioned": lambda a: f"Confusion matrix:\n {a}\n",
    "notebook": lambda a: f"Out[3]: \n{a!r}",
    "rows": lambda a: "\n".join(map(str, a)),
    "list of rows": lambda a: repr(list(a)),
    "list of scalars": lambda a: repr([list(row) for row in a]),
    "pprint": lambda a: pprint.pformat(a.tolist(), width=30),
    "savetxt": lambda a: saved(np.savetxt, a),
    "savetxt, transposed": lambda a: saved(
        np.savetxt, a.T, delimiter=",", header="rows: predicted, columns: actual"
    ),
    "save": lambda a: saved(np.save, a),
}


@pytest.mark.parametrize("write", NUMPY.values(), ids=NUMPY)
def test_what_numpy_writes(write, read):
    rng = np.random.default_rng(1)
    for _ in range(6):
        counts = random_counts(rng)
        for array in (counts, counts.astype(float), shares(counts)):
            np.testing.assert_allclose(read(write(array)), shares(counts), atol=1e-6)


def pairs(frame):
    return frame.stack().rename("count")


# Each of these keeps the names of both axes.
NAMED = {
    "to_string": pd.DataFrame.to_string,
    "stack": lambda f: pairs(f).to_string(),
    "stack, to_csv": lambda f: pairs(f).to_csv(),
    "melt": lambda f: f.melt(ignore_index=False).reset_index().to_string(),
    "melt, to_csv": lambda f: f.melt(ignore_index=False).reset_index().to_csv(),
    "stack, to_markdown": lambda f: pairs(f).reset_index().to_markdown(),
    "stack, to_excel": lambda f: saved(pairs(f).to_excel),
    **{
        f"stack, to_json {orient}": lambda f, o=orient: pairs(f).reset_index().to_json(orient=o)
        for orient in ("columns", "index", "records", "split", "table")
    },
    "to_dict tight": lambda f: repr(f.to_dict("tight")),
    "stack, to_json lines": lambda f: pairs(f).reset_index().to_json(orient="records", lines=True),
}
# These keep the name of the rows.
HALF_NAMED = {
    "to_csv": pd.DataFrame.to_csv,
    "to_csv, European": lambda f: f.to_csv(sep=";", decimal=","),
    "to_csv, tabs": lambda f: f.to_csv(sep="\t"),
    "to_csv, spaces": lambda f: f.to_csv(sep=" "),
    "to_markdown": pd.DataFrame.to_markdown,
    "to_markdown, grid": lambda f: f.to_markdown(tablefmt="grid"),
    "to_json table": lambda f: f.rename(columns=str).to_json(orient="table"),
    "to_excel": lambda f: saved(f.to_excel),
    "to_excel, offset": lambda f: saved(f.to_excel, startrow=2, startcol=3),
}
UNNAMED = {
    "to_json split": lambda f: f.to_json(orient="split"),
    "to_json columns": lambda f: f.to_json(),
    "to_json index": lambda f: f.to_json(orient="index"),
    "to_dict": lambda f: repr(f.to_dict()),
}


def crosstabs(seed, count):
    """Counts, and pandas' table of their samples: either way round, in any order and scale."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        counts = random_counts(rng)
        labels = np.array(random_labels(rng, size := len(counts)))
        samples = np.divmod(np.repeat(np.arange(size**2), counts.ravel()), size)
        names = AXES[rng.integers(len(AXES))]
        sent, heard = (pd.Series(labels[s], name=n) for s, n in zip(samples, names, strict=True))
        options = [{}, {"margins": True}, {"normalize": "index"}][rng.integers(3)]
        frame = pd.crosstab(sent, heard, **options)
        if "margins" not in options:
            frame = frame.iloc[rng.permutation(size), rng.permutation(size)]
        yield counts, frame.T if rng.integers(2) else frame


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED | HALF_NAMED)
def test_a_crosstab_is_read_the_way_round_that_it_says(name, read):
    for counts, frame in crosstabs(seed=2, count=10):
        data = (NAMED | HALF_NAMED)[name](frame)
        if name in HALF_NAMED and frame.index.name == "observed":  # The truth, to a statistician.
            with pytest.raises(ssf.InputError, match="'observed' may mean"):
                read(data)
        else:
            np.testing.assert_allclose(read(data), shares(counts), atol=1e-5, err_msg=str(data))


@pytest.mark.parametrize("name", ["to_string", *HALF_NAMED, *UNNAMED])
def test_a_frame_whose_labels_name_the_axes(name, read):
    rng = np.random.default_rng(3)
    for _ in range(6):
        counts = random_counts(rng)
        labels = random_labels(rng, len(counts))
        names, space = AXES[rng.integers(len(AXES))], rng.choice([" ", "_", "="])
        frame = pd.DataFrame(counts, *([f"{n}{space}{label}" for label in labels] for n in names))
        data = (NAMED | HALF_NAMED | UNNAMED)[name](frame.T if rng.integers(2) else frame)
        np.testing.assert_allclose(read(data), shares(counts), err_msg=str(data))


@pytest.mark.parametrize("write", [str, pd.DataFrame.to_csv], ids=["print", "to_csv"])
@pytest.mark.parametrize("options", [{}, {"margins": True}, {"normalize": "index"}], ids=str)
@pytest.mark.parametrize("names", [None, ("sent_run2", "read_run2")])
def test_a_crosstab_of_bare_arrays(write, options, names, read):
    samples = np.divmod(np.repeat(range(4), COUNTS.ravel()), 2)
    named = {"rownames": names[:1], "colnames": names[1:]} if names else {}
    found = read(write(pd.crosstab(*samples, **options, **named)))
    np.testing.assert_allclose(found, shares(COUNTS), atol=1e-6)


CARET = """Confusion Matrix and Statistics

          Reference
Prediction  0  1
         0 45 12
         1 10 23

               Accuracy : 0.7556
                 95% CI : (0.6536, 0.8400)
    No Information Rate : 0.6111
"""
SAID = [
    CARET,
    "          Reference\nPrediction  0  1\n         0 45 12\n         1 10 23",
    "    read\nsent  0  1\n   0 45 10\n   1 12 23",
    "##     sent\n## read  0  1\n##    0 45 12\n##    1 10 23",
    "     sent\nread   0  1 Sum\n  0   45 12  57\n  1   10 23  33\n  Sum 55 35  90",
    "     sent  0  1\nread           \n0         45 12\n1         10 23",
    "       actual\npred    FALSE TRUE\n  FALSE    45   12\n  TRUE     10   23",
    "    obs\npred  0  1\n   0 45 12\n   1 10 23",
    "     [,1] [,2]\n[1,]   45   10\n[2,]   12   23",
    "  V1 V2\n1 45 10\n2 12 23",
    "  X0 X1\n1 45 10\n2 12 23",
    '"0" "1"\n"0" 45 10\n"1" 12 23',
    '"","Var1","Var2","Freq"\n"1","0","0",45\n"2","1","0",12\n"3","0","1",10\n"4","1","1",23',
    "Var2,Var1,Freq\n0,0,45\n0,1,12\n1,0,10\n1,1,23",
    "Prediction,Reference,Freq\n0,0,45\n1,0,10\n0,1,12\n1,1,23",
    "# A tibble: 4 × 3\n sent read n\n <dbl> <dbl> <int>\n1 0 0 45\n2 0 1 10\n3 1 0 12\n4 1 1 23",
    "read,sent\n" + "0,0\n" * 45 + "1,0\n" * 10 + "0,1\n" * 12 + "1,1\n" * 23,
    "[[45 10]\n [12 23]]",
    "[45 10; 12 23]",
    ",Actual 0,Actual 1\nPredicted 0,45,12\nPredicted 1,10,23",
    ",Actual Positive,Actual Negative\nPredicted Positive,23,10\nPredicted Negative,12,45",
    ",,Actual,\n,,0,1\nPredicted,0,45,12\n,1,10,23",
    ",from cow,from cat\nto cow,45,12\nto cat,10,23",
    "sent A,45,10\nsent B,12,23",
    "symbol,O0,O1\nS0,45,10\nS1,12,23",
    ",TX0,TX1\nRX0,45,12\nRX1,10,23",
    "read\\sent,0,1\n0,45,12\n1,10,23",
    "sent 0,sent 1\n45,12\n10,23",
    "# rows: read\n45,12\n10,23",
    "# columns are the sent symbol\n45,12\n10,23",
    "# rows: sent\n,a 0,a 1\nb 0,45,10\nb 1,12,23",
    '{"N": [[45, 12], [10, 23]], "rows": "read"}',
    "# axis 0: predicted, axis 1: actual\n45,12\n10,23",
    "# x-axis: actual\n45,12\n10,23",
    "# sent symbols across the top\n45,12\n10,23",
    "# symbols sent across the room\n45,10\n12,23",
    "# header = sent, index = read\n45,12\n10,23",
    "# rows: \uff52\uff45\uff41\uff44\n45,12\n10,23",
    "# columns: source\n45,12\n10,23",
    "# columns: labels, rows: model\n45,12\n10,23",
    "# rows are normalised later\n45,10\n12,23",
    "      y\nfitted  0  1\n     0 45 12\n     1 10 23",
    "   y\nx    0  1\n  0 45 10\n  1 12 23",
    '{"N": [[45, 12], [10, 23]], "meta": {"rows": "read"}}',
    '{"N": [[45, 10], [12, 23]], "axes": ["sent", "read"], "transposed": false}',
    "# x: actual, y: predicted\n45,12\n10,23",
    "# sent along the top, read down the side\n45,12\n10,23",
    "# horizontal: read; vertical: sent\n45,10\n12,23",
    "# N[i, j] counts j read when i was sent\n45,10\n12,23",
    "# N[i, j] = P(read = j | sent = i)\n45,10\n12,23",
    "# N[i, j] = P(i | j), with rows: read\n45,12\n10,23",
    "   Var1 Var2  N\n1:    0    0 45\n2:    1    0 12\n3:    0    1 10\n4:    1    1 23",
    saved(np.savetxt, [[0, 0, 45], [0, 1, 10], [1, 0, 12], [1, 1, 23]], header="sent read count"),
]


@pytest.mark.parametrize("text", SAID, ids=range(len(SAID)))
def test_what_r_prints_and_people_type(text, read):
    np.testing.assert_allclose(read(text), shares(COUNTS))


def workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def archive(name, size):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(name, bytes(size))
    return stream.getvalue()


def test_a_workbook_is_read_from_its_visible_sheet_of_numbers(read):
    data = workbook(["old"], notes=[["Room 2"]], old=[[1, 0], [0, 1]], counts=COUNTS.tolist())
    np.testing.assert_allclose(read(data), shares(COUNTS))
    data = workbook(about=[["rows: read, columns: sent"]], counts=COUNTS.T.tolist())
    np.testing.assert_allclose(read(data), shares(COUNTS))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (",0,1\n1,45,10\n2,12,23", "labels 1, 2 and the columns 0, 1"),
        ("read/sent,0,1\n0,45,12\n1,10,23", "'read/sent' may mean"),
        (",gesendet 0,gesendet 1\nempfangen 0,45,12\nempfangen 1,10,23", "may mean"),
        ("# transposed\n45,12\n10,23", "may mean"),
        ("# rows: sent\n,sent 0,sent 1\nread 0,45,12\nread 1,10,23", "contradict"),
        (",true 0,true 1\nsent 0,45,10\nsent 1,12,23", "both mean what was sent"),
        (",read 0,read 1\nsent 0,.9,.2\nsent 1,.1,.8", "for each symbol read"),
        ("0,0,45\n0,1,10\n1,0,12\n1,1,23", "nothing says which was sent"),
        ("sent,read,n\nNaN,0,45\n0,1,10\n1,0,12\n1,1,23", "line 2 lacks a symbol"),
        ("sent,read,n\nabout 0,0,45\n0,1,10\n1,0,12\n1,1,23", "labels 0, 1, about 0"),
        ("sent,read,n\n0,0,\n0,1,\n1,0,\n1,1,", "with no count"),
        (",s0,s1\nr0,45,12\nr1,10,23", "may mean"),
        ("a,b,n\n0,0,45\n0,1,10\n1,0,12\n1,1,23", "'a' and 'b' do not say"),
        ("sent,read,n\n0,0,45\n0,0,10\n1,0,12\n1,1,23", "line 3 repeats the pair"),
        ("[[45 10]\n [12 23]]\n\n[[40 10]\n [12 23]]", "more than the one matrix"),
        ("np.array([[45, 12], [10, 23]]).T", "transposes"),
        ("np.c_[[45, 12], [10, 23]]", "transposes"),
        ("np.stack([[45, 12], [10, 23]], axis=1)", "transposes"),
        ("       y\n         0  1\n  FALSE 45 12\n  TRUE  10 23", "may mean"),
        ('{"N": [[45, 12], [10, 23]], "axes": ["read", "sent"]}', "may mean"),
        ('{"N": [[45, 12], [10, 23]], "transposed": true}', "may mean"),
        ("np.transpose([[45, 12], [10, 23]])", "transposes"),
        ("{0: [45, 12], 1: [10, 23]}", "may be the rows or the columns"),
        ("# N[i, j] counts i read when j was sent\n45,12\n10,23", "may mean"),
        ("# N[i, j] = P(read=i | sent=j)\n45,12\n10,23", "may mean"),
        ("# M[a][b] = Pr(a given b)\n45,12\n10,23", "may mean"),
        ("# N[i, j] = P(sent j | received i)\n45,12\n10,23", "may mean"),
        (",read 0,read 1\nsent 0,,10\nsent 1,12,23", "line 2, column 2 is empty"),
        ('{"counts": [[45, 10], [12, 23]]}', "an object with `N`"),
        (str(np.eye(40)), "left entries out"),
        (pd.DataFrame(np.eye(4) / 3).to_string(line_width=25), "printed in blocks"),
        (workbook(a=[[1, 0], [0, 1]], b=COUNTS.tolist()), "sheets 'a', 'b'"),
        (workbook(a=[[0.9, "=1-A1"], [0, 1]]), "row 1, column 2 is a formula"),
        (workbook(a=[[0.9, 0.1], [None, 1]]), "sheet 'a': row 2, column 1 is empty"),
        (b"\xd0\xcf\x11\xe0" + bytes(60), "old .xls"),
        (archive("content.xml", 1), "OpenDocument"),
        (archive("xl/workbook.xml", 6_000_000), "limit of 5,000,000 bytes"),
    ],
    ids=lambda _: "",
)
def test_doubt_is_refused_with_its_cause(data, message, read):
    with pytest.raises(ssf.InputError, match=message):
        read(data)
