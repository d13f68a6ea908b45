"""Twins, pedigrees and matrices that the user gives."""

import numpy as np
import pandas as pd
import pytest
from effect_models import FAMILY, families, line, log_orthants, normal_loglik, relationships, twins
from mixed_models import assert_is_maximum
from scipy.special import log_ndtr, ndtr

import torchprobit
from torchprobit import ProbitError

ACE = "y ~ x + (1 | twins(pair, zyg)) + (1 | pair)"
PEDIGREE = "(1 | pedigree(person, father, mother))"


@pytest.mark.slow
@pytest.mark.parametrize("n_pairs", [150, 600], ids=["each its own", "alike"])
@pytest.mark.filterwarnings("ignore::torchprobit.BoundaryWarning")
def test_the_ace_model_with_incomplete_pairs(n_pairs):
    frame = twins(n_pairs, seed=1)
    whole, alone = frame[frame["pair"] >= 20], frame[frame["pair"] < 20][::2]

    def loglik(params):
        a, c = params["sd[twins: Intercept]"] ** 2, params["sd[pair: Intercept]"] ** 2
        total = log_ndtr((2 * alone["y"] - 1) * line(alone, params) / (1 + a + c) ** 0.5).sum()
        for zygosity, own in whole.groupby("zyg"):
            sigma = a * (1 if zygosity == "MZ" else (1 + np.eye(2)) / 2) + c + np.eye(2)
            total += log_orthants(own["y"].to_numpy().reshape(-1, 2), line(own, params).reshape(-1, 2), sigma).sum()
        return total

    fit = torchprobit.fit(ACE, pd.concat([whole, alone]).sample(frac=1, random_state=0))
    assert_is_maximum(fit, loglik)
    variances = np.append(fit.params.iloc[2:] ** 2, 1)
    np.testing.assert_allclose(fit.variance_shares()["estimate"], variances / variances.sum())


def test_counts_of_twins_are_of_whole_pairs():
    frame = twins(1500)
    patterns = frame.groupby("pair").agg(zyg=("zyg", "first"), a=("y", "first"), b=("y", "last")).value_counts()
    table = patterns.reset_index().reset_index(names="pair").melt(["pair", "zyg", "count"], value_name="y")
    formula = ACE.replace("x +", "")
    counted, plain = torchprobit.fit(formula, table, weights="count"), torchprobit.fit(formula, frame)
    assert counted.nobs == plain.nobs
    np.testing.assert_allclose([*counted.params, *counted.bse], [*plain.params, *plain.bse], rtol=1e-4)


def test_an_inbred_pedigree_in_any_order_with_people_who_have_no_data():
    frame, matrix = families(25), np.kron(np.eye(25), relationships(FAMILY))
    is_seen = (frame["person"] % 10 != 3).to_numpy()
    seen, related = frame[is_seen], matrix[is_seen][:, is_seen]

    def covariance(params):
        return params["sd[pedigree: Intercept]"] ** 2 * related + params["sd[z]"] ** 2 * np.eye(len(seen))

    table = frame.assign(z=frame["z"].where(is_seen), x=frame["x"].where(is_seen)).sample(frac=1, random_state=0)
    fit = torchprobit.fit(f"continuous(z) ~ x + {PEDIGREE}", table)
    assert_is_maximum(fit, lambda params: normal_loglik(seen["z"] - line(seen, params, "z"), covariance(params)))

    genetic = fit.params["sd[pedigree: Intercept]"] ** 2 * related
    slopes = genetic @ np.linalg.inv(covariance(fit.params))
    found = fit.random_effects().set_index("level").loc[seen["person"].astype(int).astype(str)]
    np.testing.assert_allclose(found["mean"], slopes @ (seen["z"] - line(seen, fit.params, "z")), atol=1e-8)
    np.testing.assert_allclose(found["sd"] ** 2, (genetic - slopes @ genetic).diagonal(), atol=1e-8)


def test_a_binary_trait_in_trios_read_from_a_file_and_a_new_child(tmp_path):
    frame, matrix = families(200, FAMILY[:3]), relationships(FAMILY[:3])

    def loglik(params):
        sigma = params["sd[pedigree: Intercept]"] ** 2 * matrix + np.eye(3)
        return log_orthants(frame["y"].to_numpy().reshape(-1, 3), line(frame, params).reshape(-1, 3), sigma).sum()

    frame.astype({"person": int}).fillna(0).to_csv(tmp_path / "trios.csv", index=False)  # The parents are as 1.0.
    fit = torchprobit.fit(f"y ~ x + {PEDIGREE}", tmp_path / "trios.csv")
    assert_is_maximum(fit, loglik)
    assert "In the pedigree, a parent of 0 is unknown." in fit.notes

    fit.save(tmp_path / "fit.json")
    inbred = pd.DataFrame({"person": [9001], "father": [1], "mother": [3], "x": [1.0]})
    variance = 1 + 1.25 * fit.params["sd[pedigree: Intercept]"] ** 2
    found = torchprobit.load(tmp_path / "fit.json").predict(inbred)["y"]
    np.testing.assert_allclose(found, ndtr(line(inbred, fit.params) / variance**0.5))


@pytest.mark.slow
def test_the_matrix_of_a_pedigree_gives_its_fit_in_any_units_and_from_a_file(command, tmp_path):
    frame = families(20).astype({"person": int})
    labelled = pd.DataFrame(np.kron(np.eye(20), relationships(FAMILY)), frame["person"], frame["person"])
    (100 * labelled).sample(frac=1, random_state=0).to_csv("matrix.csv")
    frame.to_csv("people.csv", index=False)
    formula = "data.formula=continuous(z) ~ x + (1 | related(person))"
    command("data=file", "data.path=people.csv", formula, "relations=matrix.csv", "hydra.run.dir=run")
    fit, by_pedigree = torchprobit.load("run"), torchprobit.fit(f"continuous(z) ~ x + {PEDIGREE}", frame)
    np.testing.assert_allclose(fit.params * [1, 1, 1, 10], by_pedigree.params, rtol=1e-4)
    np.testing.assert_allclose(fit.predict(effects="predicted"), by_pedigree.predict(effects="predicted"), atol=1e-3)


@pytest.mark.parametrize("size", [1, 6], ids=["dense", "over effects"])
def test_a_family_beyond_a_hundred(size):
    rng, n = np.random.default_rng(0), 120 // size
    names, level = [f"s{i}" for i in range(n)], np.arange(n).repeat(size)
    matrix = 0.8 ** abs(np.arange(n) - np.arange(n)[:, None])
    z = 1.5 * rng.multivariate_normal(np.zeros(n), matrix, method="cholesky")[level] + rng.normal(size=120)
    frame = pd.DataFrame({"s": np.array(names)[level], "z": z.clip(min=np.sort(z)[0:2].mean())})

    def loglik(params):
        sigma = params["sd[related(s): Intercept]"] ** 2 * matrix[level][:, level] + params["sd[z]"] ** 2 * np.eye(120)
        residuals, is_point = (frame["z"] - params["z: Intercept"]).to_numpy(), z > z.min()
        slopes = np.linalg.solve(own := sigma[is_point][:, is_point], sigma[is_point, z.argmin()])
        spread = (sigma[z.argmin(), z.argmin()] - slopes @ sigma[is_point, z.argmin()]) ** 0.5
        below = log_ndtr((residuals[z.argmin()] - slopes @ residuals[is_point]) / spread)
        return normal_loglik(residuals[is_point], own) + below

    formula = f"censored(z, lower={float(frame['z'].min())!r}) ~ (1 | related(s))"
    assert_is_maximum(torchprobit.fit(formula, frame, relations=pd.DataFrame(matrix, names, names)), loglik)


def test_simulated_twins_have_the_fitted_concordance():
    fit = torchprobit.fit(ACE, twins(600, seed=1))
    new = pd.DataFrame({"pair": [0, 0, 1, 1], "zyg": ["mz", "MZ", "DZF", "dz"], "x": 0.0})
    draws = fit.simulate(new, n_draws=1500)["y"].to_numpy().reshape(-1, 2, 2).prod(2).mean(0)
    a, c = fit.params.iloc[2:] ** 2
    for found, share in zip(draws, (1, 0.5), strict=True):
        sigma = a * share + c + (1 + a * (1 - share)) * np.eye(2)
        both = np.exp(log_orthants(np.ones(2), np.full((1, 2), fit.params.iloc[0]), sigma))[0]
        assert abs(found - both) < 4 * (both * (1 - both) / 1500) ** 0.5


def edited(frame, **cells):
    frame = frame.astype(object)
    for name, (row, value) in cells.items():
        frame.loc[row, name] = value
    return frame.infer_objects()


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"father": (0, 6)}, "is their own ancestor: .* is a child of"),
        ({"mother": (4, 5)}, "5 is their own ancestor"),
        ({"person": (4, 2)}, "person 2 is in the pedigree more than once"),
        ({"father": (0, 99), "mother": (1, 99)}, "99 is both a father and a mother"),
    ],
)
def test_a_faulty_pedigree_is_refused(cells, words):
    with pytest.raises(ProbitError, match=words):
        torchprobit.fit(f"y ~ x + {PEDIGREE}", edited(families(5), **cells))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"zyg": (0, "unsure")}, "zygosity 'unsure' in zyg is unknown"),
        ({"zyg": (0, "DZ")}, "twins of pair 0 differ in zyg"),
        ({"pair": (4, 0)}, "pair 0 has 3 rows"),
    ],
)
def test_faulty_twins_are_refused(cells, words):
    with pytest.raises(ProbitError, match=words):
        torchprobit.fit(ACE, edited(twins(30), **cells))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda own: own.drop(index=3, columns=3), "lacks these levels: 3"),
        (lambda own: own - 0.8 * np.eye(8), "not positive semi-definite"),
        (lambda own: own + np.tri(8, k=-1), "not symmetric"),
        (lambda own: own.set_axis([*"abcdefgh"]), "same labels"),
        (lambda own: own.mask(own == 0), "finite number"),
        (lambda own: own.to_numpy(), "labelled"),
        (lambda own: None, "needs relations"),
    ],
)
def test_a_faulty_matrix_is_refused(change, words):
    frame = families(5).assign(person=lambda own: own["person"] % 10)
    with pytest.raises(ProbitError, match=words):
        torchprobit.fit(
            "y ~ x + (1 | related(person))",
            frame,
            relations=change(pd.DataFrame(relationships(FAMILY), range(1, 9), range(1, 9))),
        )


@pytest.mark.parametrize("zygosity", ["MZ", "DZ"])
def test_twins_of_one_kind_cannot_tell_genes_from_the_home(zygosity):
    with pytest.warns(torchprobit.RidgeWarning, match=r"sd\[(twins|pair): Intercept\]"):
        assert not torchprobit.fit(ACE, twins(600).query("zyg == @zygosity")).converged


def test_another_tables_twins_are_not_taken_for_the_fitted_ones():
    with pytest.raises(ProbitError, match="which fitted twin"):
        torchprobit.fit(ACE, twins(600, seed=1)).predict(twins(5), effects="predicted")


@pytest.mark.parametrize("copies", [1, 15], ids=["dense", "over effects"])
def test_a_relative_with_no_response_has_a_predicted_effect(copies):
    frame, matrix = families(2, seed=1), np.kron(np.eye(2), relationships(FAMILY))
    labelled, level = pd.DataFrame(matrix, frame["person"], frame["person"]), np.arange(16).repeat(copies)
    table = frame.iloc[level].assign(z=lambda own: own["z"] + np.random.default_rng(0).normal(size=len(level)))
    is_seen = level != 5
    table["z"] = table["z"].where(is_seen)
    fit = torchprobit.fit("continuous(z) ~ (1 | related(person))", table, relations=labelled, prior="weak")
    genetic = fit.params.iloc[2] ** 2 * matrix[:, level[is_seen]]
    sigma = genetic[level[is_seen]] + fit.params["sd[z]"] ** 2 * np.eye(is_seen.sum())
    wanted = genetic @ np.linalg.solve(sigma, table["z"].dropna() - fit.params.iloc[0])
    np.testing.assert_allclose(fit.random_effects()["mean"], wanted, atol=1e-7)


@pytest.mark.parametrize("word", ["NA", "UNK", "-9"])
def test_a_word_for_an_unknown_parent(word, tmp_path):
    frame = families(10).astype({"person": int, "father": "Int64", "mother": "Int64"})
    frame.to_csv(tmp_path / "people.csv", na_rep=word, index=False)
    fits = [torchprobit.fit(f"continuous(z) ~ x + {PEDIGREE}", each) for each in (frame, tmp_path / "people.csv")]
    assert fits[0].llf == pytest.approx(fits[1].llf)
