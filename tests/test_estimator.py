import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.covariance import GraphicalLasso
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import iggl_dask as ig

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")


@pytest.fixture(scope="module")
def chain():
    data = np.random.default_rng(0).normal(size=(400, 20))
    for column in range(1, data.shape[1]):
        data[:, column] += 0.7 * data[:, column - 1]
    return 3 * data + 5


@estimator_checks.parametrize_with_checks([ig.IGGL(), ig.IGGL("gaussian", lam=0.1)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
    ],
)
def test_scikit_learns_checks_of_feature_names(check):
    check("IGGL", ig.IGGL(lam=0.1))


def test_the_gaussian_loss_is_scikit_learns_graphical_lasso(chain):
    train, test = chain[:300], chain[300:]
    ours = ig.IGGL("gaussian", lam=0.5, options={"standardize": False}).fit(train)
    theirs = GraphicalLasso(alpha=0.5, tol=1e-8, enet_tol=1e-10).fit(train)
    np.testing.assert_allclose(ours.precision_, theirs.precision_, atol=1e-4)
    np.testing.assert_allclose(ours.covariance_, theirs.covariance_, atol=0.02)
    np.testing.assert_allclose(ours.transform(test), test - train.mean(axis=0), atol=1e-5)
    density = stats.multivariate_normal(train.mean(axis=0), theirs.covariance_)
    assert ours.score(test) == pytest.approx(density.logpdf(test).mean(), abs=1e-2)


def test_a_missing_cell_becomes_its_conditional_mean(chain):
    model = ig.IGGL("gaussian", lam=0.05).fit(chain)
    rows = chain[:5].copy()
    rows[:, 3] = np.nan
    residuals, precision = np.nan_to_num(rows - chain.mean(axis=0)), model.precision_
    expected = -residuals @ precision[3] / precision[3, 3]
    np.testing.assert_allclose(model.transform(rows)[:, 3], expected, atol=1e-2)


def test_rows_left_out_do_not_move_the_score(chain):
    model = ig.IGGL("gaussian", lam=0.05).fit(chain)
    padded = np.vstack([chain, np.full_like(chain, np.nan)])
    assert model.score(padded) == pytest.approx(model.score(chain))
    assert not model.transform(padded)[len(chain) :].any()


@pytest.mark.parametrize("loss", ["gaussian", "tukey"])
def test_a_grid_search_finds_a_lam_between_the_extremes(chain, loss):
    search = GridSearchCV(ig.IGGL(loss), {"lam": [1e-4, 0.05, 0.9]}, cv=3, error_score="raise")
    assert search.fit(chain[:60]).best_estimator_.lam_ == 0.05


def test_after_count_vectorizer():
    random = np.random.default_rng(0)
    phrases = ["ice hockey", "home run", "disc brakes", "spark plug", "red wine", "fresh bread"]
    documents = [" ".join(random.choice(phrases, random.integers(2, 9))) for _ in range(400)]
    pipeline = make_pipeline(CountVectorizer(), ig.IGGL(n_edges=len(phrases)))
    latent = pipeline.fit_transform(documents)
    words, model = pipeline.get_feature_names_out(), pipeline[-1]
    assert set(model.graph_.losses) == {"poisson"}
    linked = {frozenset(words[pair]) for pair in np.argwhere(np.triu(model.precision_, 1))}
    assert linked == {frozenset(phrase.split()) for phrase in phrases}
    counts = pipeline[0].transform(documents)
    assert sparse.issparse(counts)
    np.testing.assert_allclose(model.transform(counts.toarray()), latent, atol=1e-6)
    assert not pipeline.transform(["nothing known"]).any()


@pytest.fixture
def survey(chain):
    frame = pd.DataFrame(chain[:, :3], columns=["height", "weight", "age"])
    frame["size"] = np.array(["small", "mid", "large"])[np.digitize(chain[:, 0], [3, 7])]
    frame["band"] = pd.Categorical(np.digitize(chain[:, 2], [2, 8]) * 10.0)
    frame["smokes"] = np.where(chain[:, 4] > 5, "yes", "no")
    frame.loc[7, "size"] = None
    return frame


def test_text_columns_keep_their_codes_in_new_rows(survey):
    model = ig.IGGL(lam=0.05, options={"exclude": ["weight"]}).set_output(transform="pandas")
    latent = model.fit_transform(survey)
    assert list(latent.columns) == model.graph_.coordinates
    assert "weight" not in latent
    assert sum(name.startswith("size=") for name in latent) == 2
    assert abs(np.corrcoef(latent["smokes"], survey["smokes"] == "yes")[0, 1]) > 0.99
    some = survey[(survey["size"] == "small") & (survey["smokes"] == "yes")]
    pd.testing.assert_frame_equal(model.transform(some), latent.loc[some.index], atol=1e-6)


def test_an_unseen_level_is_named(survey):
    model = ig.IGGL(lam=0.05).fit(survey)
    with pytest.raises(ig.InputError, match="'size' has the level 'huge'"):
        model.transform(survey.assign(size="huge"))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("loss", "value"), [("bernoulli", 2), ("multinomial", 3), ("poisson", -1), ("poisson", 0.5)]
)
def test_a_value_outside_the_fitted_loss_is_named(container, loss, value):
    data = np.random.default_rng(0).integers(0, 2 if loss == "bernoulli" else 3, (100, 4))
    model = ig.IGGL(loss, lam=0.1).fit(container(data))
    assert np.isfinite(model.transform(container([[0, 1, np.nan, 1]]))).all()
    with pytest.raises(ig.InputError, match=f"'x2' has the value {value}"):
        model.transform(container([[0, 1, value, 1]]))


def test_without_scikit_learn_the_error_gives_the_install_command():
    script = "import sys; sys.modules['sklearn'] = None; import iggl_dask; iggl_dask.IGGL"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[sklearn]"' in result.stderr
