"""Pieces of files that the tests share."""

import bridgejax as bj

HEAD = "var y; varexo e; parameters a b;\n"
MODEL = "model; y = a*y(-1) + b + e; end;\nshocks; var e = 1; end;\n"


def ar(middle="a = 0.5; b = 1;", tail="stoch_simul;"):
    """An AR(1), whose second line is `middle` and whose fifth is `tail`."""
    return f"{HEAD}{middle}\n{MODEL}{tail}\n"


def solved(mod):
    return bj.solve(mod.model, mod.params)
