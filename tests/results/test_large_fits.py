"""Fits whose sigma and covariance are too large to store whole come back the same."""

import json

import numpy as np
from factor_models import Items

import torchprobit
from torchprobit.inference.factors import integrator


def test_an_oblique_fit_of_many_outcomes_is_saved_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(integrator, "MOST_DENSE", 100)
    items = Items(n=400, p=104, q=2)
    fit = torchprobit.fit(items.formula, items.frame, **items.options, rotation="oblimin", precision=0.05)
    fit.save(tmp_path / "fit.json")
    (tmp_path / "result.json").write_text(json.dumps(fit.to_dict()))
    assert "blocks" in json.loads((tmp_path / "fit.json").read_text())["uncertainty"]
    loaded = torchprobit.load(tmp_path / "fit.json")
    for read in (lambda each: each.sigma, lambda each: each.sigma_se, lambda each: each.rotated("varimax").bse):
        np.testing.assert_allclose(read(loaded), read(fit), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(torchprobit.load(tmp_path / "result.json").sigma, fit.sigma, atol=1e-9)
