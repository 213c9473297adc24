import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.random_projection import SparseRandomProjection
from sklearn.utils import estimator_checks as checks

import gpujl
from gpujl.sklearn import JLProjection


@checks.parametrize_with_checks(
    [JLProjection(), JLProjection(2, method="sparse"), JLProjection(2, method="gaussian")]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_get_feature_names_out_error,
        checks.check_dataframe_column_names_consistency,
    ],
)
def test_output_and_feature_names(check):
    check("JLProjection", JLProjection(2))


def test_in_a_grid_search():
    pipeline = make_pipeline(JLProjection(random_state=0), KNeighborsClassifier())
    search = GridSearchCV(pipeline, {"jlprojection__n_components": [2, 32]}, cv=3)
    search.fit(*load_digits(return_X_y=True))
    assert search.best_params_ == {"jlprojection__n_components": 32} and search.best_score_ > 0.9


@pytest.mark.parametrize("given", [np.asarray, pd.DataFrame, sparse.csc_matrix, "cupy"])
def test_kinds_of_input_keep_float32(given, gpu, rng):
    x, model = rng.standard_normal((6, 40), np.float32), JLProjection(8, random_state=2**64 - 1)
    given = gpu.asarray if given == "cupy" else given
    y = model.fit_transform(given(x))
    y, back = (a.get() if given is gpu.asarray else a for a in (y, model.inverse_transform(y)))
    assert (
        model.projection_ == gpujl.FJLT(40, 8, seed=2**64 - 1)
        and y.dtype == back.dtype == np.float32
    )
    np.testing.assert_allclose(y, x @ model.components_.T, atol=1e-5)
    np.testing.assert_allclose(back, np.linalg.lstsq(model.components_, y.T)[0].T, atol=1e-5)


def test_auto():
    assert JLProjection("auto", eps=0.5).fit(np.ones((100, 768))).n_components_ == gpujl.min_dim(
        100, 0.5
    )
    with pytest.raises(ValueError, match="At 768 the bound gives eps="):
        JLProjection("auto").fit(np.ones((1000, 768)))
    assert JLProjection().fit(np.ones((1000, 768))).n_components_ == 256


def test_one_hot_vectors_survive():
    x = sparse.eye_array(2000, 2**20, format="csr")
    theirs = SparseRandomProjection(512, dense_output=True, random_state=0).fit_transform(x)
    assert 0.55 < np.mean(~theirs.any(axis=1)) < 0.66  # exp(-1/2), within five deviations.
    np.testing.assert_allclose(
        np.sum(JLProjection(512, method="sparse").fit_transform(x) ** 2, axis=1), 1
    )


def test_warnings(recwarn):
    narrow, wide = np.ones((200, 100)), np.ones((3, 1000))
    JLProjection(method="rotation").fit(narrow), JLProjection().fit(wide)
    JLProjection("auto", eps=0.5).fit(wide)
    assert not recwarn
    with pytest.warns(UserWarning, match='square, and singular.*method="rotation"'):
        assert JLProjection(random_state=0).fit(narrow).projection_ == gpujl.FJLT(100, 100)
    with pytest.warns(UserWarning, match="eps has no effect"):
        JLProjection(eps=0.5).fit(wide)
