import pytest
from statsmodels.tsa.api import VAR

import bridgejax as bj
from tests.support import (
    VAR_DATA,
    key,
)


@pytest.fixture(scope="module")
def fitted():
    fit = VAR(VAR_DATA.to_numpy()).fit(2)
    known = bj.Posterior.at(
        bj.models.var(list(VAR_DATA), 2),
        {"intercept": fit.params[0], "ar": fit.coefs, "cov": fit.sigma_u},
        VAR_DATA,
    )
    return fit, bj.identify(key(0), known)
