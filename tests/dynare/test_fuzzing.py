"""Whatever the text, reading ends in a model or in a `BridgeError` with a place."""

import random
import re
import warnings

import pytest

import bridgejax as bj

SEED_TEXT = r"""
@#define names = ["u", "v"]
@#define f(x) = [i^2 for i in 1:x when i > 0]
var y $y$ (long_name='Out'), k g; varexo_det t; parameters a b c;
trend_var(growth_factor=g) A; var(deflator=A) z; predetermined_variables k;
@#for n in names
  @#if n == "u" || length(f(2)) > 1
varexo e_@{n};
  @#endif
@#endfor
x = 2^-1; % helper
if x > 0
a = x;
else
a = 0.1;
end
b = sqrt(a) / 3; c = 1d-2;
model; # m = a*y(-2); [name='one'] y = m + b + EXPECTATION(-1)(k(+1)) + e_u(-1) + t;
k(+1) = c*STEADY_STATE(y) + max(e_v, -1); g = 1 + c; z = A + diff(z)/2; end;
initval; y = 1; t = 0; end; histval; y(-1) = 2; end;
steady_state_model; g = 1 + c; k = c; y = log(k); end;
shocks; var e_u; stderr 0.1; var e_v = 2; corr e_u, e_v = 0.3;
var t; periods 1:2; values 3; end;
estimated_params; a, 0.5, 0, 1, beta_pdf, 0.5, 0.1; stderr e_u, inv_gamma_pdf, 1, inf;
corr e_u, e_v, weibull_pdf, 0.3, 0.1; end; estimated_params_bounds; a, 0.1, 0.9; end;
varobs y; observation_trends; y (c); end; steady;
estimation(datafile='d.csv', first_obs=1, nobs=2, prefilter=1, optim=('a', [1 2])) y;
"""
PIECES = re.findall(r"\w+|\s+|.", SEED_TEXT)
STRANGERS = [
    "0",
    "-1",
    "1e999",
    "nan",
    "99999999999",
    "é",
    "\0",
    "/*",
    "'",
    "@{",
    "...",
    "[]",
]


def mutated(generator):
    pieces = list(PIECES)
    for _ in range(generator.choice([1, 1, 2, 4])):
        place = generator.randrange(len(pieces))
        new = generator.choice(generator.choice([PIECES, PIECES, STRANGERS]))
        pieces[place : place + generator.choice([0, 1, 1, 5])] = generator.choice(
            [[], [new], [new]]
        )
    return "".join(pieces)


@pytest.mark.parametrize("seed", range(4))
def test_mutations_of_a_file_with_every_feature(read, seed, count=150):
    assert len(read(SEED_TEXT, {"d.csv": "y\n1\n2\n3\n"}).data) == 2
    generator = random.Random(seed)
    models = 0
    for _ in range(count):
        text = mutated(generator)
        with warnings.catch_warnings(action="ignore", category=bj.BridgeWarning):
            try:
                read(text)
                models += 1
            except bj.BridgeError as error:
                assert re.search(r"line \d+, column \d+|not a text file", str(error)), (
                    text
                )
    assert 0.05 * count < models < 0.95 * count
