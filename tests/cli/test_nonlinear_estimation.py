"""`estimation` under OccBin and at the second order, against `tests.grids`."""

import re

import pytest

import bridgejax as bj
from bridgejax.cli import main
from tests import grids
from tests.inference.quadrature import quadrature
from tests.inference.support import assert_evidence

PRIOR = """estimated_params;
rho, beta_pdf, 0.7, 0.1; sd, gamma_pdf, 0.5, 0.15; end;
"""
OCCBIN = f"""var rate shadow; varexo e; parameters rho sd; rho = 0.8; sd = 0.5;
model;
shadow = rho*rate(-1) + sd*e;
[name='policy', relax='floor'] rate = shadow;
[name='policy', bind='floor'] rate = {grids.FLOOR};
end;
occbin_constraints; name 'floor'; bind shadow <= {grids.FLOOR}; end;
shocks; var e = 1; end; varobs rate; {PRIOR}
occbin_setup;
estimation(datafile=d, presample=1, bayesian_irf, irf=3, forecast=2, nograph);
shock_decomposition(nograph);
"""
SECOND_ORDER = f"""var x price; varexo e; parameters rho sd; rho = 0.8; sd = 0.5;
model; x = rho*x(-1) + sd*e; price = 3*exp(x(+1)/2); end;
steady_state_model; x = 0; price = 3; end;
shocks; var e = 1; var price; stderr 0.3; end; varobs price; {PRIOR}
estimation(datafile=d, order=2, nograph);
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "make_case", "filter_name"),
    [
        (OCCBIN, grids.censored, "inversion"),
        pytest.param(
            SECOND_ORDER, grids.second_order, "particle", marks=pytest.mark.long
        ),
    ],
    ids=["occbin", "order 2"],
)
def test_the_file_is_estimated_as_it_asks(
    text, make_case, filter_name, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    case = make_case(20)
    case.data.to_csv("d.csv", index=False)
    (tmp_path / "m.mod").write_text(text)
    options = ["--particles", "256", "--draws", "256"]
    code = main(["--no-cache", "dynare", "m.mod", *options])
    out, err = capsys.readouterr()
    assert code == 0 and not err, err
    assert re.search(f"by .*{filter_name} filter.* from the first order", out)

    posterior = bj.load("m-results/estimation-posterior.bjx")
    assert_evidence(posterior, quadrature(case).log_evidence, largest_error=0.03)
