"""The tables of Duan and Zhu (2020), with the paper's numbers beside ours."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks.common import SEVEN, duan_zhu_data, kept, key, markdown, section

# By model and horizon 1, 2, 4, 8: the variables, their average and, except in Table 2,
# the log determinant.
PRINTED = {
    "table 8": """
        0.63 0.74 1.77 1.06 0.45 0.25 0.16 0.72 -11.08
        1.32 1.45 4.09 1.14 1.03 0.24 0.24 1.36 -6.32
        2.91 2.80 9.47 1.33 2.36 0.28 0.35 2.79 -1.29
        5.90 5.27 18.98 1.86 4.59 0.36 0.61 5.37 3.13
        0.64 0.68 1.87 1.11 0.49 0.24 0.11 0.74 -11.73
        1.24 1.31 3.91 1.22 1.02 0.24 0.21 1.31 -6.42
        2.57 2.45 8.51 1.47 2.19 0.27 0.33 2.54 -1.15
        5.08 4.59 16.91 2.08 4.12 0.32 0.52 4.80 3.67
        0.71 0.62 1.79 1.11 0.68 0.25 0.11 0.75 -11.47
        1.44 1.18 3.85 1.26 1.41 0.28 0.22 1.38 -6.37
        2.96 2.00 8.57 1.77 2.81 0.27 0.42 2.69 -1.08
        5.66 3.08 17.39 3.31 5.00 0.26 0.72 5.06 2.90""",
    "table 1": """
        0.63 0.77 1.83 1.07 0.50 0.25 0.84 -6.89
        1.31 1.47 4.21 1.16 1.11 0.24 1.58 -2.93
        2.76 2.73 9.25 1.34 2.30 0.23 3.10 1.20
        5.50 5.00 17.93 1.87 4.18 0.23 5.78 5.59
        0.63 0.67 1.90 1.11 0.52 0.24 0.85 -6.93
        1.19 1.29 3.90 1.24 1.05 0.24 1.49 -2.78
        2.46 2.41 8.35 1.49 2.11 0.23 2.84 1.49
        4.93 4.62 16.60 2.11 3.87 0.23 5.40 6.11
        0.70 0.62 1.77 1.10 0.65 0.24 0.85 -6.82
        1.37 1.21 3.64 1.25 1.30 0.28 1.51 -2.33
        2.80 2.18 7.72 1.69 2.52 0.31 2.87 1.46
        5.27 3.77 14.43 2.86 4.53 0.37 5.21 4.53""",
    "table 2": """
        -0.19 -3.61 -3.51 -0.72 -11.59 1.78 -2.96
        0.57 -1.23 -2.86 -2.16 -8.05 0.47 -2.51
        5.09 2.80 2.34 -0.61 2.72 15.77 2.86        6.83 5.19 5.53 -0.74 9.00 35.89 6.10
        1.71 1.35 -1.87 -0.23 -6.07 0.16 -0.94
        3.53 1.71 0.22 -1.63 -2.79 -0.36 0.28
        4.43 1.32 1.82 -1.04 3.56 13.34 2.29
        3.04 -0.71 1.82 -1.78 5.98 28.13 2.21
        2.30 -0.57 1.34 0.13 4.87 1.26 1.45         4.41 -2.56 5.54 0.44 8.05 -1.89 3.83
        5.40 -8.75 9.91 4.58 10.18 -16.53 6.30
        6.97 -22.68 16.98 13.50 9.50 -43.08 9.97""",
}

#: Tables 3 to 6, 9 and 10: the average RMSE, by model and horizon as above.
AVERAGES = {
    "3: smallest moves": (
        "0.70 0.93 2.10 3.61 0.70 0.84 1.62 3.01 0.72 0.93 1.99 3.76"
    ),
    "4: second quartile": (
        "0.57 1.18 1.80 3.27 0.58 1.04 1.62 2.69 0.64 1.20 2.12 3.00"
    ),
    "5: third quartile": (
        "0.79 1.63 2.56 5.33 0.72 1.45 2.10 4.52 0.79 1.48 2.09 4.33"
    ),
    "6: largest moves": ("1.12 2.16 4.81 8.82 1.16 2.08 4.61 8.67 1.08 2.03 4.35 7.85"),
    "9: to 2009Q2": ("1.10 2.26 4.25 6.54 1.18 2.22 4.01 6.16 1.09 2.09 3.60 5.39"),
    "10: from 2009Q3": ("0.62 0.96 1.85 3.63 0.57 0.83 1.52 2.80 0.71 1.18 2.36 4.56"),
}
#: Table 7: the posterior mean and sd to 2004Q4, and then those to 2017Q4.
TABLE_7 = {
    "varphi": (5.74, 0.96, 4.65, 0.86),
    "sigma_c": (1.38, 0.11, 1.28, 0.15),
    "h": (0.71, 0.04, 0.58, 0.05),
    "xi_w": (0.70, 0.06, 0.76, 0.04),
    "sigma_l": (1.83, 0.55, 1.76, 0.48),
    "xi_p": (0.66, 0.05, 0.76, 0.04),
    "iota_w": (0.58, 0.12, 0.60, 0.12),
    "iota_p": (0.24, 0.08, 0.29, 0.09),
    "psi": (0.54, 0.11, 0.79, 0.07),
    "Phi": (1.60, 0.08, 1.51, 0.07),
    "r_pi": (2.04, 0.17, 2.03, 0.15),
    "rho": (0.81, 0.02, 0.82, 0.02),
    "r_y": (0.08, 0.02, 0.09, 0.02),
    "r_dy": (0.22, 0.03, 0.24, 0.02),
    "pi_bar": (0.78, 0.10, 0.67, 0.09),
    "discount_rate": (0.16, 0.05, 0.16, 0.05),
    "l_bar": (0.53, 1.07, 0.63, 1.18),
    "gamma_bar": (0.43, 0.02, 0.29, 0.04),
    "alpha": (0.19, 0.02, 0.18, 0.02),
    "sigma_a": (0.45, 0.03, 0.46, 0.03),
    "sigma_b": (0.23, 0.02, 0.11, 0.01),
    "sigma_g": (0.53, 0.03, 0.48, 0.02),
    "sigma_i": (0.45, 0.05, 0.36, 0.03),
    "sigma_r": (0.24, 0.02, 0.22, 0.01),
    "sigma_p": (0.14, 0.02, 0.14, 0.01),
    "sigma_w": (0.24, 0.02, 0.38, 0.02),
    "rho_a": (0.95, 0.01, 0.99, 0.004),
    "rho_b": (0.22, 0.08, 0.79, 0.04),
    "rho_g": (0.97, 0.01, 0.97, 0.01),
    "rho_i": (0.71, 0.05, 0.78, 0.06),
    "rho_r": (0.15, 0.06, 0.16, 0.05),
    "rho_p": (0.89, 0.05, 0.87, 0.05),
    "rho_w": (0.96, 0.01, 0.98, 0.01),
    "mu_p": (0.69, 0.09, 0.75, 0.07),
    "mu_w": (0.84, 0.05, 0.96, 0.01),
    "rho_ga": (0.52, 0.09, 0.50, 0.07),
}


def smets_wouters(last: str) -> bj.Posterior:
    """The default estimate on the sample that ends at `last`, kept on disk."""
    model = bj.models.smets_wouters()
    data = duan_zhu_data()[:last]
    return kept(
        f"sw2007-{last}", lambda: bj.estimate(key(0), model, data, progress=False)
    )


def _backtests() -> dict[str, Any]:
    """The VARs are estimated every quarter, and Smets-Wouters updated once a year."""
    models = {
        "VAR(1)": (bj.models.var(SEVEN, 1, asymptotic=True), 1),
        "BVAR(4)": (bj.models.bvar(SEVEN, 4), 1),
        "DSGE": (smets_wouters("2004Q4"), 4),
    }
    return {
        name: bj.evaluation.backtest(
            key(1),
            model,
            duan_zhu_data(),
            origins=("2004Q4", "2017Q3"),
            levels=SEVEN[:4],
            condition_on=["ffr"],
            reestimate_every=every,
            progress=False,
        )
        for name, (model, every) in models.items()
    }


def _write(name: str, ours: pd.DataFrame, printed: np.ndarray, digits: int = 2) -> None:
    """Put each of the paper's numbers in brackets behind ours."""
    theirs = pd.DataFrame(printed.reshape(ours.shape), ours.index, ours.columns)
    both = ours.map(f"{{:.{digits}f}}".format)
    both += theirs.map(f" ({{:.{digits}f}})".format)
    both = both.rename(columns=lambda text: text.removesuffix("_growth"))
    section("replications.md", name, markdown(both.reset_index()))


def _subsample_averages(test: Any) -> pd.DataFrame:
    by_move = test.by_move()["average"].unstack("group")
    periods = [test.between("2005Q1", "2009Q2"), test.between("2009Q3", "2017Q4")]
    # Unlike in Table 8, the paper's averages leave out the funds rate.
    by_period = [period.rmse()[SEVEN[:6]].mean(axis=1) for period in periods]
    return pd.concat([by_move, *by_period], axis=1).set_axis(list(AVERAGES), axis=1)


def forecast_errors() -> None:
    """Tables 1 to 6 and 8 to 10."""
    tests = _backtests()

    def by_model(view: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        tables = {model: view(test) for model, test in tests.items()}
        return pd.concat(tables, names=["model"])

    printed = {name: np.array(text.split(), float) for name, text in PRINTED.items()}
    unconditional = by_model(lambda test: test.rmse())
    conditional = by_model(lambda test: test.rmse(conditional=True))
    _write("table 8", unconditional, printed["table 8"])
    _write("table 1", conditional, printed["table 1"])
    _write("table 2", by_model(lambda test: test.gains()), printed["table 2"], digits=1)
    averages = np.array([text.split() for text in AVERAGES.values()], float)
    _write("subsamples", by_model(_subsample_averages), averages.T)


def posteriors() -> None:
    """Table 7: how far our means lie from the paper's, in its standard deviations."""
    printed = pd.DataFrame(TABLE_7).T
    rows = []
    for last, (mean, sd) in {"2004Q4": (0, 1), "2017Q4": (2, 3)}.items():
        ours = smets_wouters(last).summary()["mean"][printed.index]
        gaps = ((ours - printed[mean]) / printed[sd]).abs()
        furthest = [
            f"`{name}` {ours[name]:.2f} ({printed[mean][name]:.2f})"
            for name in gaps.nlargest(4).index
        ]
        rows.append(
            {
                "sample ends": last,
                "median gap, in sds": gaps.median(),
                "within one sd": f"{(gaps < 1).sum()} of {len(gaps)}",
                "furthest means": ", ".join(furthest),
            }
        )
    section("replications.md", "table 7", markdown(pd.DataFrame(rows)))
