import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import iggl_dask as ig
from tests.samples import assert_same_graph, counts, data_for, latent


def table_with(value):
    table = pd.DataFrame(counts().astype(float), columns=list("abcdefgh"))
    table.loc[311, "c"] = value
    return table


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table_with(-2), {"loss": "poisson"}, "'c' has the negative value -2 in row 311"),
        (
            table_with(0.5),
            {"loss": "negative_binomial"},
            "'c' has the fractional value 0.5 in row 311",
        ),
        (table_with(np.inf), {}, "'c' is inf in row 311"),
        (table_with(-np.inf), {"loss": "gaussian"}, "'c' is -inf in row 311"),
        (table_with(-1), {"weights": "c"}, "weight of row 311"),
        (table_with(np.nan), {"groups": "c"}, "group of row 311"),
        (table_with(np.inf), {"covariates": "c"}, "covariate of row 311"),
        (table_with(5000), {"offset": "c"}, "pass log"),
        (table_with(-1), {"view": "presence"}, "'c' holds text or negative"),
        (table_with(1), {"loss": "bernoulli"}, "'a' has more than two values"),
        (table_with(1), {"loss": ig.losses.Binomial(trials=2)}, "above trials=2"),
        (table_with(1), {"loss": "poison"}, "Did you mean 'poisson'"),
        (table_with(1), {"loss": {"z": "tukey"}}, "loss names 'z'"),
        (table_with(1), {"loss": 3}, "is not a loss"),
        (table_with(1), {"loss": ig.losses.Poisson(reparameterised=True)}, 'algorithm="mm"'),
        (table_with(1), {"columns": ["a"]}, "two columns or more"),
        (table_with(1), {"weights": np.ones(3)}, "400 rows"),
        (table_with(1), {"mean": np.ones(3)}, "mean has shape"),
        (table_with(1), {"forced": [("a", "b")], "forbidden": [("b", "a")]}, "both forced"),
        (table_with(1), {"forced": ["a", "b"]}, "pairs of variables"),
        (table_with(1), {"penalty_weights": np.tri(8)}, "symmetric"),
        (table_with(1), {"n_edges": 3}, "only one"),
        (table_with(1), {"lam": -1}, "lam is -1"),
        (table_with(1), {"lam": np.nan}, "lam is nan"),
        (table_with(1), {"top": 0}, "top is 0"),
        (table_with(1), {"min_df": 2.5}, "min_df is 2.5"),
        (table_with(1), {"select": "aic"}, "choose one of pic"),
        (table_with(1), {"start": "data"}, 'algorithm="mm"'),
        (table_with(1), {"client": "tcp://127.0.0.1:1"}, "Client"),
        (table_with(1).assign(t=list("xyzw") * 100), {"loss": "tukey"}, "'t' holds text"),
        (table_with(1).assign(t=[f"p{k // 2}" for k in range(400)]), {}, "'t' .* Exclude it"),
        (latent(), {"loss": "multinomial"}, "more than 100 categories"),
        (np.ones((5, 3)), {}, "Every column is constant"),
        (np.full((5, 3), np.nan), {}, "two rows or more"),
        (sparse.csr_array((5, 3)), {"loss": "poisson"}, "two rows or more"),
        (latent(1), {}, "two rows or more"),
        (sparse.eye_array(3, 500_000), {"route": "dense"}, "500,000 variables need .*--top"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_error_names_the_cause(data, options, message):
    with pytest.raises(ig.InputError, match=message):
        ig.fit(data, **{"lam": 0.1, "block_bytes": 4000, **options})


def test_a_mistyped_keyword_is_not_swallowed():
    with pytest.raises(TypeError, match="did you mean 'covariates'"):
        ig.fit(latent(), covariate=["0"])


@pytest.mark.parametrize("loss", ["gaussian", "tukey", "poisson", "bernoulli", "multinomial"])
def test_constant_and_empty_columns_stay_as_isolated_nodes(loss):
    data = data_for(loss)
    padded = np.column_stack([data, np.zeros(400), np.full(400, np.nan), np.full(400, 3)])
    graph = ig.fit(padded, loss, lam=0.1, offset=None)
    assert len(graph.names) == 11
    assert "isolated nodes: '8', '9', '10'" in " ".join(graph.notes)
    pd.testing.assert_frame_equal(
        graph.edges, ig.fit(data, loss, lam=0.1, offset=None).edges, atol=1e-4
    )


def test_running_out_of_passes_is_not_convergence():
    with pytest.warns(ig.IgglWarning, match="Not converged after 2 passes"):
        assert not ig.fit(data_for("tukey"), lam=0.1, max_iter=2).converged


def test_tukey_on_prices_instead_of_returns_explains_itself(real_data):
    with pytest.warns(ig.IgglWarning, match="keep flipping.*as prices do"):
        assert not ig.fit(real_data / "sp500/prices.csv.gz", "tukey", lam=0.75).converged


@pytest.mark.parametrize("algorithm", ["newton", "mm"])
def test_too_large_a_phi_is_explained(algorithm):
    with pytest.warns(ig.IgglWarning, match="Give phi below"):
        assert not ig.fit(latent(), "gaussian", lam=0.01, phi=0.9, algorithm=algorithm).converged


def test_an_unreachable_edge_count_is_reported():
    with pytest.warns(ig.IgglWarning, match="nearest has 28"):
        ig.fit(latent(), n_edges=500)


def test_the_input_is_not_changed():
    data = sparse.csr_array(counts().astype(float))
    before = data.copy()
    first = ig.fit(data, lam=0.1, view="tfidf")
    assert_same_graph(first, ig.fit(data, lam=0.1, view="tfidf"), 0)
    ig.fit(data, lam=0.1)
    assert (data != before).nnz == 0
