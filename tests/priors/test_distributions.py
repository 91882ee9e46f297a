import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.families import recipes


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e12])
@pytest.mark.parametrize("ratio", [0.1, 0.016, 0.015, 1e-4, 1e-6])
def test_an_inverse_gamma_has_its_moments_however_tight(scale, ratio):
    shape, rate = bj.priors.inverse_gamma(scale, scale * ratio).arguments
    levels = (np.arange(20_000) + 0.5) / 20_000
    # Wilson and Hilferty's cube where the exact quantiles of a gamma are slow.
    cube = (1 - 1 / (9 * shape) + stats.norm.ppf(levels) / np.sqrt(9 * shape)) ** 3
    precisions = shape * cube if shape > 500 else stats.gamma.ppf(levels, shape)
    values = (precisions / rate) ** -0.5 / scale
    assert abs(values.mean() - 1) < 1e-3 * ratio
    assert values.std() / ratio == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bj.priors.normal("high", 1), "mean of a normal prior must be a num"),
        (lambda: bj.priors.gamma(1, 1, lower="x"), "lower of a gamma prior"),
        (lambda: bj.priors.uniform(0, {}), "upper of a uniform prior"),
        (lambda: bj.priors.beta([0.5] * 2, [0.1] * 3), "shapes that do not fit"),
    ],
)
def test_arguments_of_the_wrong_form_are_named(make, message):
    with pytest.raises(bj.ModelError, match=message):
        make()


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_saved_priors_are_told_apart_in_any_units(scale):
    one, other = (
        bj.models.an_schorfheide().with_prior(tau=bj.priors.normal(mean, scale))
        for mean in (scale, 2 * scale)
    )
    with pytest.raises(bj.ModelError, match="prior of tau"):
        recipes.check_match(recipes.describe(one), other, "The file")
