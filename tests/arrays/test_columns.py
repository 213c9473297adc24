from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpujl
from gpujl.arrays import as_array, columns

X = np.random.default_rng(0).standard_normal((6, 100), np.float32)
P = gpujl.FJLT(100, 16, seed=5)
FIXED = pa.FixedSizeListArray.from_arrays(X.ravel(), 100)
FLAT = {
    "fixed": FIXED,
    "list": FIXED.cast(pa.list_(pa.float32())),
    "large list": FIXED.cast(pa.large_list(pa.float32())),
    "one chunk": pa.chunked_array([FIXED]),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(X),
    "table": pa.table({"v": FIXED}),
    "pandas over Arrow": pd.Series(pd.arrays.ArrowExtensionArray(FIXED)),
    "polars": pl.from_arrow(FIXED),
    "polars table": pl.from_arrow(pa.table({"v": FIXED})),
}
SCATTERED = {
    "arrays": pd.Series(list(X), index=range(9, 3, -1)),
    "lists": pd.Series(X.tolist()),
    "objects": pd.Series(list(X)).to_numpy(),
    "frame": pd.DataFrame({"v": list(X)}),
    "chunks": pa.chunked_array([FIXED[:2], FIXED[2:]]),
    "polars lists": pl.Series(X.tolist()),
    "tuple": tuple(X),
}


@pytest.mark.parametrize("name", FLAT | SCATTERED)
def test_a_column_of_vectors_is_a_batch(name):
    column = (FLAT | SCATTERED)[name]
    for y in P(column), gpujl.project(column, 16, seed=5):
        np.testing.assert_allclose(y, P(X), atol=1e-5)
    assert np.shares_memory(as_array(column), X) == (name in FLAT)
    fitted = gpujl.sklearn.JLProjection(16, random_state=5).fit(column)
    np.testing.assert_allclose(fitted.transform(column), P(X), atol=1e-5)


def test_slices_no_rows_and_single_vectors():
    for column in FIXED, FLAT["list"], FLAT["tensor"], FLAT["polars"]:
        assert np.array_equal(P(column[2:5]), P(X[2:5]))
    assert P(FIXED[:0]).shape == (0, 16)
    for vector in pa.array(X[0]), pl.Series(X[0]), pd.Series(X[0]):
        assert np.array_equal(P(vector), P(X[0]))
    for table in pl.DataFrame(X), pd.DataFrame(X), pa.Table.from_pandas(pd.DataFrame(X)):
        assert np.array_equal(P(table), P(X))


@pytest.mark.parametrize("arrow", [True, False])
@pytest.mark.parametrize("holder", [list, pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize(
    "row, message",
    [(None, "row 2 is null"), ([1.0], "row 2 has 1 values"), ([1.0, None], "row 2 holds a null")],
)
def test_a_bad_row_is_named(monkeypatch, arrow, holder, row, message):
    if not arrow and holder is not pa.array:
        monkeypatch.setattr(columns, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=message):
        gpujl.fwht(holder([[1.0, 2.0], [3.0, 4.0], row]))


@pytest.mark.parametrize("kind", [float, np.float32, np.uint8, Decimal, Fraction, np.array])
def test_a_whole_number_of_any_type_is_a_count(kind):
    assert repr(gpujl.FJLT(kind(100), kind(16), nnz=kind(2))) == repr(gpujl.FJLT(100, 16, nnz=2))
    assert gpujl.min_dim(kind(200), 0.5) == gpujl.min_dim(200, 0.5)
    assert gpujl.project(X, kind(16)).shape == (6, 16)
    assert gpujl.sketch.TugOfWar(kind(64)).size == 64


@pytest.mark.parametrize("value", [1.5, np.nan, np.inf, "16", True, np.True_, 1j, None])
def test_what_is_no_count(value):
    with pytest.raises(TypeError, match="out_dim must be an integer"):
        gpujl.FJLT(100, value)
