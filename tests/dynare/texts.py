"""Pieces of files that the tests share."""

import numpy as np

import bridgejax as bj

HEAD = "var y; varexo e; parameters a b;\n"
MODEL = "model; y = a*y(-1) + b + e; end;\nshocks; var e = 1; end;\n"


def ar(middle="a = 0.5; b = 1;", tail="stoch_simul;"):
    """An AR(1), whose second line is `middle` and whose fifth is `tail`."""
    return f"{HEAD}{middle}\n{MODEL}{tail}\n"


Y = np.array([2.3, 1.6, 2.9, 2.2, 1.1, 1.8, 2.6, 2.0])
CSV = "y,other\n" + "".join(f"{y},0\n" for y in Y)


def estimating(lines, options="", more=""):
    command = f"varobs y; {more} estimation(datafile=d{options});"
    return ar(tail=f"estimated_params;\n{lines}\nend;\n{command}")


def solved(mod):
    return bj.solve(mod.model, mod.params)
