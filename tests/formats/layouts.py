"""One matrix, written in the many ways in which tools write one."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io
from scipy import sparse

from gpujl import formats
from gpujl.formats import compression
from gpujl.formats.base import Options

IDS = [
    lambda i: f"doc{i}",
    lambda i: f"café {i}x",
    lambda i: f'say "hi", {i}!',
    lambda i: f'"open{i}',
    lambda i: f"#tag{i}",
    lambda i: 100 + 3 * i,
]
NUMBERS = [lambda v: repr(float(v)), "{:.18e}".format, "{:.9g}".format, "{:+.12f}".format]
BRACKETS = ["[{}]", "{{{}}}", "({})", "{}", "array([{}], dtype=float32)", "[[{}]]",
            "tensor([{}], device='cuda:0')"]  # fmt: skip


def read(path, **options):
    with formats.naming(path):
        source = formats.open_file(path, Options(**options))
        parts = [chunk.only() for chunk in source.chunks()]
    parts = [part.toarray() if source.sparse else part for part in parts]
    return np.concatenate(parts or [np.empty((0, source.width))])


def pick(rng, items):
    return items[rng.integers(len(items))]


def matrix(rng):
    """No value is a whole number, and each is exact in float32 and in 9 digits."""
    shape = pick(rng, [1, 2, 3, 7, 40]), pick(rng, [2, 3, 6, 17])
    return np.float32((2 * rng.integers(-500, 500, shape) + 1) / 64)


def _cells(rng, x):
    number = pick(rng, NUMBERS)
    return [[number(v) for v in row] for row in x.tolist()]


def _ids(rng, x):
    return list(map(pick(rng, IDS), range(len(x))))


def table(rng, x):
    """Written by a CSV writer."""
    rows, names = _cells(rng, x), [pick(rng, ["d", "dim_", "", "V"])] * x.shape[1]
    names, delimiter = [f"{name}{i}" for i, name in enumerate(names)], pick(rng, ",;\t| ")
    if rng.random() < 0.5:
        wrap, inner = pick(rng, BRACKETS), pick(rng, [", ", ",", " ", ";", "|"])
        rows, names = [[wrap.format(inner.join(row))] for row in rows], ["embedding"]
    elif delimiter in ";\t" and rng.random() < 0.3:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    for name in ["id", "text"][: rng.integers(3)]:
        at = pick(rng, [0, len(names)])
        for row, cell in zip([names, *rows], [name, *_ids(rng, x)], strict=True):
            row.insert(at, cell)
    lead = pick(rng, ["", "", "", "# made by a script\n", "# "])
    if lead == "# " or rng.random() < 0.6:
        rows = [names, *rows]
    quoting = csv.QUOTE_MINIMAL if lead == "# " else pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(
        text := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator="\n"
    ).writerows(rows)
    return pick(rng, [".csv", ".tsv", ".txt", ""]), lead + text.getvalue()


def joined(rng, x):
    """Written with ``str.join``, so that nothing is quoted."""
    after, between = pick(rng, ["\t", " ", ",", ": ", ";", "|"]), pick(rng, [" ", ",", "\t", ", "])
    rows = zip(_ids(rng, x), _cells(rng, x), strict=True)
    lines = [f"{name}{after}{between.join(row)}\n" for name, row in rows]
    header = f"{len(x)} {x.shape[1]}\n" * (after == between == " " and rng.random() < 0.5)
    return pick(rng, [".txt", ".csv", ".tsv", ""]), header + "".join(lines)


def printed(rng, x):
    show = pick(rng, [np.array2string, np.array_repr])
    return ".txt", show(x, max_line_width=int(pick(rng, [40, 75, 1000])), precision=8)


def _records(rng, x):
    held = pick(rng, [lambda v: v, json.dumps, lambda v: [v]])
    nest = pick(rng, [
        lambda v: {"embedding": v},
        lambda v: {"v": v, "bbox": [1, 2, 30, 40]},
        lambda v: {"input_ids": list(range(x.shape[1])), "out": {"vector": v}},
        lambda v: {"response": {"body": {"data": [{"index": 0, "embedding": v}]}}},
    ])  # fmt: skip
    return [{"id": name} | nest(held(v)) for name, v in zip(_ids(rng, x), x.tolist(), strict=True)]


def json_lines(rng, x):
    records = _records(rng, x) if rng.random() < 0.9 else x.tolist()
    lines = (json.dumps(record, ensure_ascii=False) + "\n" for record in records)
    return pick(rng, [".jsonl", ".json", ""]), "".join(lines)


def _frame(rng, x):
    if rng.random() < 0.5:
        return pd.DataFrame({"id": _ids(rng, x), "embedding": x.tolist()})
    frame = pd.DataFrame(x).add_prefix(pick(rng, ["", "dim_"]))
    return frame.assign(id=_ids(rng, x)) if rng.random() < 0.5 else frame


def json_document(rng, x):
    if rng.random() < 0.4:
        orient = pick(rng, ["columns", "index", "records", "split", "table", "values"])
        frame = _frame(rng, x)  # In a lone row with no names, nothing shows an id to be one.
        lone = orient == "values" and len(x) == 1
        return ".json", frame.drop(columns=["id"] * lone, errors="ignore").to_json(orient=orient)
    ids, rows = _ids(rng, x), x.tolist()
    by_id = dict(zip(ids, rows, strict=True))
    document = pick(rng, [
        rows, by_id, _records(rng, x), {"ids": ids, "embeddings": rows},
        {"model": "m", "data": _records(rng, x)},
        {"embedding_dict": by_id, "metadata_dict": {name: {"page": 1} for name in ids}},
    ])  # fmt: skip
    return pick(rng, [".json", ""]), json.dumps(document, indent=pick(rng, [None, 2]))


def matrix_market(rng, x):
    scipy.io.mmwrite(file := io.BytesIO(), pick(rng, [np.asarray, sparse.coo_array])(x))
    return pick(rng, [".mtx", ""]), file.getvalue().decode()


def dump(rng, x):
    rows = "".join(f"{i}\t[{','.join(row)}]\n" for i, row in enumerate(_cells(rng, x)))
    return (
        ".sql",
        f"--\n-- PostgreSQL database dump\n--\nCOPY public.t (id, v) FROM stdin;\n{rows}\\.\n",
    )


def arrow_table(rng, x):
    rows, blank = x.tolist(), [None] * len(x)
    spark = {"type": pa.array([1] * len(x), pa.int8()), "size": pa.array(blank, pa.int32()),
             "indices": pa.array(blank, pa.list_(pa.int32())), "values": rows}  # fmt: skip
    column = pick(rng, [
        pa.array(rows),
        pa.FixedShapeTensorArray.from_numpy_ndarray(x),
        pa.array([[row] for row in rows]),
        pa.array([{"a": 1, "embedding": row} for row in rows]),
        pa.array(list(map(str, rows))),
        pa.StructArray.from_arrays(list(spark.values()), list(spark)),
    ])  # fmt: skip
    held = pa.table({"id": _ids(rng, x), "features": column})
    held, file = pick(rng, [held, held, pa.Table.from_pandas(_frame(rng, x))]), io.BytesIO()
    if (suffix := pick(rng, [".parquet", ".arrow", ".feather"])) == ".parquet":
        pq.write_table(held, file, row_group_size=5)
    elif suffix == ".arrow" or isinstance(column, pa.ExtensionArray):
        with pa.ipc.new_stream(file, held.schema) as writer:
            writer.write_table(held, 3)
    else:
        pl.from_arrow(held).with_columns(kind=pl.lit("a", pl.Categorical)).write_ipc(file)
    return suffix, file.getvalue()


def arrays(rng, x):
    file, kind = io.BytesIO(), pick(rng, ["npy", "npz", "csr", "csc", "coo", "fbin", "bin"])
    if kind == "fbin":
        return ".fbin", np.int32(x.shape).tobytes() + x.tobytes()
    if kind == "bin":
        rows = (b"w%d %s\n" % (i, row.tobytes()) for i, row in enumerate(x))
        return ".bin", b"%d %d\n" % x.shape + b"".join(rows)
    if kind in ("npy", "npz"):
        (np.save if kind == "npy" else np.savez)(file, x)
    else:
        sparse.save_npz(file, sparse.csr_array(x).asformat(kind), compressed=False)
    return ".npy" if kind == "npy" else ".npz", file.getvalue()


def _zipped(name, data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return file.getvalue()


PACKERS = {
    ".gz": lambda name, data: gzip.compress(data),
    ".bz2": lambda name, data: bz2.compress(data),
    ".xz": lambda name, data: lzma.compress(data, preset=0),
    ".zst": lambda name, data: compression._module("zstd").compress(data),
    ".zip": _zipped,
}
LAYOUTS = [
    table,
    joined,
    printed,
    json_lines,
    json_document,
    matrix_market,
    dump,
    arrow_table,
    arrays,
]


def saved(rng, layout, x):
    """A file's name and bytes, with a random encoding, line ending and compression."""
    suffix, content = layout(rng, x)
    name = "a" + suffix
    if isinstance(content, str):
        encoding = pick(rng, ["utf-8"] * 4 + ["utf-8-sig", "utf-16"])
        content = content.replace("\n", pick(rng, ["\n", "\n", "\r\n"])).encode(encoding)
        if rng.random() < 0.3:
            packing = pick(rng, list(PACKERS))
            name, content = name + packing, PACKERS[packing](name, content)
    return name, content
