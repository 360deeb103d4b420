"""What a column is."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import iggl_dask as ig
from tests.data.reading import read
from tests.ordinary.samples import (
    counts,
    has_total,
    labelled,
    normal,
    quick,
    ratings,
    signs,
    warned,
)
from tests.samples import assert_same_graph

pytestmark = pytest.mark.filterwarnings("ignore::iggl_dask.IgglWarning")
WORDS = ["nope", "meh", "okay", "fine", "ace"]
AGREEMENT = [
    "Strongly disagree",
    "Disagree",
    "Neither agree nor disagree",
    "Agree",
    "Strongly agree",
]
ITEMS = ratings().assign(v2=lambda items: 6 - items.v2)


def saved(frame, path):
    {".parquet": frame.to_parquet, ".csv": frame.to_csv}[path.suffix](path, index=False)
    return path


def stored(frame, folder):
    ig.ingest(frame, folder / "s.zarr")
    return folder / "s.zarr"


def in_shards(frame, folder):
    for k in (0, 1):
        saved(frame[250 * k : 250 * k + 250], folder / f"{k}.parquet")
    return folder


ORDERED = {
    "frame": lambda _: labelled(ITEMS, WORDS),
    "intervals": lambda _: ITEMS.apply(pd.cut, bins=[0, 1, 2, 3, 4, 15]),
    "parquet": lambda folder: saved(labelled(ITEMS, WORDS), folder / "s.parquet"),
    "shards": lambda folder: in_shards(labelled(ITEMS, WORDS), folder),
    "store": lambda folder: stored(labelled(ITEMS, WORDS), folder),
    "known words": lambda folder: saved(labelled(ITEMS, AGREEMENT), folder / "s.csv"),
    "numbered words": lambda _: ITEMS.map(lambda k: f"{k + 7} - {WORDS[k - 1]}"),
}


@pytest.mark.parametrize("form", ORDERED)
def test_ordered_categories_are_their_numbers(form, tmp_path):
    graph = quick(ORDERED[form](tmp_path))
    assert_same_graph(graph, quick(ITEMS))
    assert list(signs(graph).values()).count(-1) >= 2 and not graph.warnings


def test_the_order_decides_which_of_two_levels_is_high():
    for words in (["low", "high"], ["yes", "no"], ["b", "a"]):
        table = normal().assign(v1=lambda t, w=words: pd.cut(t.v1, [-9, 0, 9], labels=w))
        assert set(signs(quick(table)).values()) == {1}


def test_an_order_can_be_used_by_other_losses_or_overruled():
    table = labelled(ITEMS, WORDS)
    assert_same_graph(quick(table, "gaussian"), quick(ITEMS, "gaussian"))
    assert quick(table, categorical="v0").losses[0] == "multinomial"
    assert set(quick(labelled(ITEMS, WORDS, ordered=False)).losses) == {"multinomial"}
    with pytest.raises(ig.InputError, match="ordinal loss needs whole numbers"):
        quick(normal(), "ordinal")


def test_shards_must_agree_on_the_order(tmp_path):
    saved(labelled(ITEMS, WORDS), tmp_path / "0.parquet")
    saved(labelled(ITEMS, WORDS[::-1]), tmp_path / "1.parquet")
    with pytest.raises(ig.InputError, match="order the categories of 'v0' differently"):
        quick(tmp_path)


def test_a_level_that_is_no_answer():
    table = labelled(ITEMS, AGREEMENT).astype(str)
    table.iloc[::30, 0] = "Don't know"
    assert "--missing" in warned(table)
    assert "multinomial" not in quick(table, missing="Don't know").losses


def test_the_frozen_store_of_version_2():
    found = read(Path(__file__).parents[1] / "fixtures" / "store_v2_ordered.zarr")
    assert found.levels == {"mood": ["sad", "calm", "glad"], "town": ["Ely", "Rye"]}
    assert found.values.tolist() == [[2, 1, 1.5], [0, 0, 2], [1, 1, 4]]
    assert found.ordered == ["mood"]


def symptoms(n, m, cuts, seed):
    rng = np.random.default_rng(seed)
    latent = 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, m))
    return np.digitize(latent - np.linspace(-0.5, 0.9, m), cuts)


@pytest.mark.parametrize("seed", range(3))
def test_scores_sliders_and_ages_get_no_row_total(seed):
    z, ages = normal(400, 10, seed), np.random.default_rng(seed).integers(18, 81, 400)
    scores = symptoms(400, 9, [0.4, 1.1, 1.7], seed)
    for table in (
        scores,
        sparse.csr_array(symptoms(3000, 20, [1.0, 1.6, 2.1, 2.5], seed)),
        np.c_[scores, symptoms(400, 7, [0.2, 0.8, 1.3, 1.8], seed), ages],
        (50 + 22 * z).round().clip(0, 100),
        (20 + 25 * z).round().clip(0, 100),
        (75 + 22 * z).round().clip(0, 100),
        (45 + 12 * z).round().clip(18, None),
    ):
        graph = quick(table)
        assert "poisson" not in graph.losses and not has_total(graph)
        assert graph.n_rows == table.shape[0]


@pytest.mark.parametrize("level", [-5, -3, -1.5, 0, 2, 5])
@pytest.mark.parametrize(("n", "m"), [(60, 12), (500, 8), (5000, 40)])
def test_counts_of_every_density_stay_counts(n, m, level):
    table = counts(n, m, level)
    if table.to_numpy().max() > 1:
        graph = quick(table, lam=0.9)
        assert set(graph.losses) == {"poisson"} and has_total(graph)


def test_a_dominant_taxon_of_rarefied_counts_is_a_count():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(30 / np.arange(1, 21) ** 1.5, 200)
    assert set(quick(rng.multinomial(1000, shares)).losses) == {"poisson"}


EXTRAS = {
    "pH": lambda rng: rng.normal(7, 1, 300),
    "altitude": lambda rng: rng.normal(3000, 500, 300).round(),
    "age": lambda rng: 18 + rng.negative_binomial(2, 0.1, 300),
    "site": lambda rng: rng.choice(list("abc"), 300),
}


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("level", [-3, 1])
@pytest.mark.parametrize("offset", ["auto", "total"])
def test_another_column_beside_counts_stays_out_of_their_total(extra, level, offset):
    table = counts(level=level)
    graph = quick(table.assign(**{extra: EXTRAS[extra](np.random.default_rng(0))}), offset=offset)
    assert graph.losses[:-1] == ["poisson"] * 20 and graph.losses[-1] != "poisson"
    assert "total over 20 columns" in " ".join(graph.notes)
    alone = quick(table).coefficients
    np.testing.assert_allclose(graph.coefficients[table.columns], alone, rtol=1e-3, atol=1e-3)


def test_doubtful_totals_name_the_option():
    assert 'offset="total"' in warned(counts(500, 7).join(normal(500, 9).add_prefix("x")))
    assert not warned(counts(500, 7).join(normal(500, 9).add_prefix("x")), offset="none")
    measurements = (200 * np.exp(0.25 * normal())).round()
    assert 'loss="tukey"' in warned(measurements) and not warned(measurements, "poisson")
    each_reaches_3_once = np.maximum(symptoms(40, 10, [1.0, 1.6], 0), 3 * np.eye(40, 10))
    assert 'loss="ordinal"' in warned(each_reaches_3_once)
    assert "'all' is the sum" in warned(counts().assign(all=lambda table: table.sum(axis=1)))


@pytest.mark.parametrize("codes", [[99], [-9], [8, 9], [999], [-1], [-99, 98]])
@pytest.mark.parametrize("form", ["ratings", "measurements"])
def test_codes_for_missing_answers(codes, form):
    table = ratings() if form == "ratings" else np.exp(normal() / 5)
    rng = np.random.default_rng(0)
    for name in ("v0", "v5"):
        table.loc[:29, name] = rng.choice(codes, 30)
    table = table.sample(frac=1, random_state=0)
    assert f"--missing={','.join(map(str, codes))}" in warned(table)
    assert "put NaN there" in warned(table.to_numpy())
    assert not warned(table, missing=codes)


def test_values_that_only_look_like_codes():
    z = normal()
    shifted = ratings() - 2, ratings() - 3, 2 * (z > 0) - 1
    clipped = (5 + 2 * z).clip(1, 9), (70 + 20 * z).clip(0, 99), (4 * z).clip(-9, 9)
    for table in (*shifted, *(each.round() for each in clipped)):
        assert not warned(table)


def test_rescaled_counts():
    table = counts(level=-0.5)
    table = table[table.sum(axis=1) > 0]
    shares = table.div(table.sum(axis=1), axis=0)
    for rescaled in (
        shares,
        (100 * shares).round(2),
        sparse.csr_array(np.log1p(1e4 * shares)),
        np.log1p(table),
        table.div(np.random.default_rng(0).uniform(1, 2, len(table)), axis=0),
        table.div(np.linalg.norm(table, axis=1), axis=0),
    ):
        assert "raw counts" in warned(rescaled, lam=0.9)
    assert "raw counts" not in warned(shares, "tukey", lam=0.9) + warned(np.exp(normal()))


@pytest.mark.parametrize("delimiter", ",;")
def test_ticked_answers_are_no_decimals(tmp_path, delimiter):
    picks = np.random.default_rng(0).choice(["1", "2", "3", "1,2", "1,3", "2,3"], 500)
    ratings().assign(pick=picks).to_csv(path := tmp_path / "s.csv", index=False, sep=delimiter)
    with pytest.raises(ig.InputError, match=r"column 'pick'.*--categorical"):
        read(path)
    assert read(path, categorical="pick").levels == {"pick": sorted(set(picks))}
    assert set(read(path, decimal=",").values[:, -1]) == {1, 2, 3, 1.2, 1.3, 2.3}


LABELS = {
    "id": np.random.default_rng(0).permutation(500) * 7,
    "seq": np.arange(1, 501),
    "who": [f"P{k}" for k in range(500)],
    "when": pd.date_range("2020", periods=500),
}


@pytest.mark.parametrize("name", LABELS)
@pytest.mark.parametrize("place", [3, 8])
def test_labels_anywhere_in_a_table(tmp_path, name, place):
    table = normal()
    table.insert(place, name, LABELS[name])
    for form in (table, saved(table, tmp_path / "s.csv"), saved(table, tmp_path / "s.parquet")):
        found = read(form, 10**6)
        assert found.names == list(normal()) and f"{name!r} holds" in found.notes
        assert name in read(form, 10**6, index_column=False).names


def test_identifiers_that_stay_get_a_warning():
    assert "'8' seems to number" in warned(
        np.c_[normal(), np.random.default_rng(0).permutation(500)]
    )
    repeated = normal().assign(subject_id=np.tile(np.arange(1, 101), 5))
    assert "groups=" in warned(repeated) and not warned(repeated, groups="subject_id")
    # Positions keep their meaning.
    table = normal().assign(id=LABELS["seq"], last=normal(seed=1).v0)
    assert quick(table, columns=[0, 9]).names == ["v0", "last"]


def test_masks_choose_columns():
    table = normal()
    mask = table.columns.isin(["v1", "v4", "v5"])
    for given in (mask, list(mask), mask.tolist(), pd.Series(mask, table.columns)[::-1]):
        assert quick(table, columns=given).names == ["v1", "v4", "v5"]
        assert len(quick(table, exclude=given).names) == 5
    with pytest.raises(ig.InputError, match="mask of 7 columns, but the data has 8"):
        quick(table, columns=mask[1:])
