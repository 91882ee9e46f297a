"""Tables 1, 2 and 8 of Duan and Zhu (2020), each cell beside the paper's."""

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


def main() -> None:
    """The VARs are re-estimated every quarter, and Smets-Wouters is updated once a
    year.
    """
    data = duan_zhu_data()
    first = kept(
        "sw2007-2004",
        lambda: bj.estimate(
            key(0),
            bj.models.smets_wouters(),
            data[:"2004Q4"],
            particles=1024,
            progress=False,
        ),
    )
    models = {
        "VAR(1)": (bj.models.var(SEVEN, 1, asymptotic=True), 1),
        "BVAR(4)": (bj.models.bvar(SEVEN, 4), 1),
        "DSGE": (first, 4),
    }
    design = {
        "origins": ("2004Q4", "2017Q3"),
        "levels": SEVEN[:4],
        "condition_on": ["ffr"],
        "particles": 1024,
    }
    tests = {
        name: bj.evaluation.backtest(
            key(1), model, data, reestimate_every=every, **design
        )
        for name, (model, every) in models.items()
    }
    views = {
        "table 8": lambda t: t.rmse(),
        "table 1": lambda t: t.rmse(conditional=True),
        "table 2": lambda t: t.gains(),
    }
    for name, view in views.items():
        ours = pd.concat(
            {model: view(test) for model, test in tests.items()}, names=["model"]
        )
        theirs = pd.DataFrame(
            np.array(PRINTED[name].split(), float).reshape(ours.shape),
            ours.index,
            ours.columns,
        )
        digits = 1 if name == "table 2" else 2
        both = ours.map(f"{{:.{digits}f}}".format) + theirs.map(
            f" ({{:.{digits}f}})".format
        )
        section(
            "replications.md",
            name,
            markdown(
                both.rename(
                    columns=lambda text: text.removesuffix("_growth")
                ).reset_index()
            ),
        )
