"""Files that could be misread, what the summary says of them, and what their outputs keep."""

import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from formats.layouts import PACKERS, read
from helpers import python
from scipy import sparse

import gpujl
from gpujl.formats import coordinates

X = np.float32([[0.125, -1.5, 2.25, 0.75], [1.125, 0.5, -0.25, 3.75], [-0.375, 2.5, 1.25, -0.5]])
Y, DIM = gpujl.project(X, 2), ("--dim", 2)


def lines(template, separator=", "):
    rows = (separator.join(map(str, row)) for row in X)
    return "".join(
        template.replace("%i", str(i)).replace("%v", v) + "\n" for i, v in enumerate(rows)
    )


@pytest.mark.parametrize(
    "name, content, said",
    [
        ("a.txt", lines("w%i,%v", " "), "column_1"),
        ("a.txt", lines("w%i %v", ","), "column_1"),
        ("a.txt", lines("w%i: %v", ", "), "column_1"),
        ("a.csv", "# a,b,c,d\n" + lines("%v", ","), "the columns a to d"),
        ("a.csv", '"# d0",d1,d2,d3\n' + lines("%v", ","), "d0 to d3"),
        ("a.jsonl", json.dumps(X.tolist(), indent=1), "json, the key"),
        ("a.txt", "# four of them\n" + lines("%v", " "), "comment lines"),
        ("a.tsv", lines('%i\t"a stray\t[%v]'), "column_2"),
        ("a.tsv", '"V1"\t"V2"\t"V3"\t"V4"\n' + lines('"%i"\t%v', "\t"), "V1 to V4"),
        ("a.csv", "id,v\n" + lines("%i,(%v)", "|"), "the key v"),
        ("a.jsonl", lines('{"ids": [1, 2, 3, 4], "v": {"embedding": [%v]}}'), "v.embedding"),
        ("a.jsonl", lines('{"bbox": [0.5, 1.5, 2.5, 3.5], "v": "[%v]"}'), "bbox"),
        ("a.csv", "id,v\n" + lines('r%i,"[%v]"').replace("r2", "Total"), "labelled 'Total'"),
    ],
)
def test_the_summary_says_what_was_read(cli, name, content, said):
    Path(name).write_text(content)
    printed = cli("project", name, "out.npy", *DIM)
    assert np.array_equal(np.load("out.npy"), Y) and said in printed and " 3 in " in printed


@pytest.mark.parametrize(
    "name, content, names, flags",
    [
        ("a.jsonl", lines('{"a": [%v], "b": [%v]}'), ["a (4", "b (4", "--key"], ["--key", "b"]),
        ("a.txt", lines("w 1.5,%v", ","), ["--delimiter ' '", "','"], ["--delimiter", ","]),
        ("a.json", pd.DataFrame(X).to_json(), ["columns", "index"], ["--orient", "columns"]),
        ("a.json", pd.DataFrame(X).to_json(orient="index"), ["--orient"], ["--orient", "index"]),
    ],
)
def test_two_readings_are_both_named(cli, name, content, names, flags):
    Path(name).write_text(content)
    refusal = cli.fails("project", name, "out.npy", *DIM)
    assert all(word in refusal for word in names)
    cli("project", name, "out.npy", *DIM, *flags)
    assert np.array_equal(np.load("out.npy"), Y)


def test_what_is_not_read_or_written_is_refused_by_name(cli):
    for name, member in ("a.pt", "archive/data.pkl"), ("a.xlsx", "xl/workbook.xml"), ("a.zip", "b"):
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr(member, "1")
            archive.writestr("another", "1")
    Path("a.pkl").write_bytes(pickle.dumps(X))
    Path("a.db").write_bytes(b"SQLite format 3\0")
    Path("a.txt").write_text(str(np.ones((100, 100))))
    causes = {"pt": "torch.save", "xlsx": "spreadsheet", "zip": "2 files", "pkl": "pickle",
              "db": "SQLite", "txt": 'cut short by "..."'}  # fmt: skip
    for suffix, cause in causes.items():
        assert cause in cli.fails("project", f"a.{suffix}", "out.npy", *DIM)
    Path("a.jsonl").write_text(lines("[%v]"))
    for name in "b.xlsx", "b.pt", "b.png", "b.npy.gz", "b.csv", "b.jsonl.lz4":
        assert "cannot" in cli.fails("project", "a.jsonl", name, *DIM)


@pytest.mark.parametrize("packing", PACKERS)
def test_an_output_is_compressed_as_its_name_says(cli, packing):
    Path("a.jsonl").write_text(lines('{"v": [%v]}'))
    cli("project", "a.jsonl", f"b.jsonl{packing}", *DIM)
    assert Path(f"b.jsonl{packing}").read_bytes()[:2] == PACKERS[packing]("a", b"")[:2]
    assert np.array_equal(read(Path(f"b.jsonl{packing}")), Y)


def test_pipes(cli):
    code, words = "import sys, gpujl.cli; sys.exit(gpujl.cli.main())", ("project", "-", "-", *DIM)
    done = python(code, *words, input=lines('{"id": %i, "v": [%v]}'), check=False)
    assert np.array_equal(np.float32([json.loads(s)["v"] for s in done.stdout.splitlines()]), Y)
    assert "the key v" in done.stderr and not os.listdir()
    assert "standard input: it is empty" in python(code, *words, input="", check=False).stderr


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table"])
@pytest.mark.parametrize("spread", [False, True])
def test_pandas_reads_its_own_orientation_back(cli, orient, spread):
    frame = pd.DataFrame(X).add_prefix("d") if spread else pd.DataFrame({"v": X.tolist()})
    frame.assign(name=list("abc")).to_json("a.json", orient=orient)
    if spread and orient == "table":
        assert "schema" in cli.fails("project", "a.json", "b.json", *DIM)
        return
    cli("project", "a.json", "b.json", *DIM)
    got = pd.read_json("b.json", orient=orient, precise_float=True)
    assert np.array_equal(np.float32(got[["d0", "d1"]] if spread else got.v.tolist()), Y)
    assert got.name.tolist() == list("abc")


def test_ids_beside_a_matrix_and_keys_become_columns(cli):
    by_id = dict(zip("abc", X.tolist(), strict=True))
    for column, document in ("ids", {"ids": list("abc"), "x": X.tolist()}), ("key", by_id):
        Path("a.json").write_text(json.dumps(document))
        cli("project", "a.json", "b.parquet", *DIM, "--force")
        table = pq.read_table("b.parquet")
        assert table[column].to_pylist() == list("abc") and table[1].to_pylist() == Y.tolist()


def test_a_postgresql_dump_keeps_its_nulls_and_its_sql(cli):
    head = "--\nCREATE TABLE t (id text, v vector(4));\nCOPY public.t (id, v) FROM stdin;\n"
    Path("a.sql").write_text(head + lines("a\\t%i\t[%v]", ",") + "z\t\\N\n\\.\nCOMMIT;\n")
    assert "1 row had no vector" in cli("project", "a.sql", "b.sql", *DIM)
    got = Path("b.sql").read_text()
    assert got.startswith(head.replace("(4)", "(2)")) and got.endswith("z\t\\N\n\\.\nCOMMIT;\n")
    cli("project", "a.sql", "b.parquet", *DIM)
    expected = {"id": ["a\t0", "a\t1", "a\t2", "z"], "v": [*Y.tolist(), None]}
    assert pq.read_table("b.parquet").to_pydict() == expected


def test_formulas(cli):
    Path("a.csv").write_text("text,n,v\n" + lines('=A%i+1,-1,"[%v]"'))
    assert cli("project", "a.csv", "b.csv", *DIM).count("--escape-formulas") == 1
    assert "formula" not in cli("project", "a.csv", "c.csv", *DIM, "--escape-formulas")
    assert [pd.read_csv(name).iloc[0, :2].tolist() for name in ("b.csv", "c.csv")] == [
        ["=A0+1", -1],
        ["'=A0+1", -1],
    ]


def test_a_polars_categorical_survives(cli):
    frame = pl.DataFrame({"kind": pl.Series(list("aba"), dtype=pl.Categorical), "v": X})
    frame.write_ipc("a.arrow")
    cli("project", "a.arrow", "b.parquet", *DIM)
    got = pl.read_parquet("b.parquet")
    assert got["kind"].equals(frame["kind"], check_dtypes=True) and np.array_equal(got["v"], Y)


def test_sparks_sparse_rows(cli):
    rows = [{"type": 0, "size": 4, "indices": [1, 3], "values": [2.0, 5.0]},
            {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0, 3.0, 4.0]}]  # fmt: skip
    pq.write_table(pa.table({"features": rows}), "a.parquet")
    assert read(Path("a.parquet")).tolist() == [[0, 2, 0, 5], [1, 2, 3, 4]]


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_matrix_market(cli, monkeypatch, rng, symmetry, form):
    monkeypatch.setattr(coordinates, "ENTRIES", 7)
    x = rng.integers(-3, 4, (9, 9)) / 4
    x = {"general": x[:5], "symmetric": x + x.T, "skew-symmetric": x - x.T}[symmetry]
    scipy.io.mmwrite("a.mtx", form(x), symmetry=symmetry)
    assert np.array_equal(read(Path("a.mtx")), x)


def test_a_folder_that_the_datasets_library_saved(cli):
    Path("in").mkdir()
    for number, rows in enumerate([slice(0, 2), slice(2, 3)]):
        table = pa.table({"id": np.arange(3)[rows], "v": X[rows].tolist()})
        with pa.ipc.new_stream(f"in/data-0000{number}-of-00002.arrow", table.schema) as writer:
            writer.write_table(table)
    Path("in/state.json").write_text('{"_fingerprint": "0", "_split": null}')
    Path("in/dataset_info.json").write_text('{"features": {"id": {}, "v": {"length": 4}}}')
    for output in "out", "out.npy", "out.parquet":
        cli("project", "in", output, *DIM)
    assert json.loads(Path("out/dataset_info.json").read_text()) == {"features": {"id": {}}}
    assert json.loads(Path("out/state.json").read_text())["_fingerprint"] != "0"
    assert np.allclose(np.load("out.npy"), Y) and pq.read_table("out.parquet")[0].to_pylist() == [
        0,
        1,
        2,
    ]
    assert cli("audit", "in", "out") == cli("audit", "in", "out.npy")
