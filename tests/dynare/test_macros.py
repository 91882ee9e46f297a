import pytest

import bridgejax as bj
from bridgejax.dynare.macros import expand
from tests.dynare.texts import ar


@pytest.fixture
def expanded(tmp_path):
    def expanded(text, **defines):
        (tmp_path / "m.mod").write_text(text)
        return " ".join(expand(tmp_path / "m.mod", defines).text.text.split())

    return expanded


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        ("1 + 2*3^2 - -1", "20"),
        ("1/4", "0.25"),
        ("2:2:7", "[2, 4, 6]"),
        ('"ab" + (string)3', "ab3"),
        ('(real)"2.5" * 2', "5"),
        ('"model"[2:3]', "od"),
        ("[5, 6, 7][2]", "6"),
        ("[1, 2, 3] - [2] | [9]", "[1, 3, 9]"),
        ("[1, 2] & [2, 3]", "[2]"),
        ('[1, 2] * ["a"]', "[(1, a), (2, a)]"),
        ("length([1, 2]^3)", "8"),
        ("[x^2 for x in 1:4 when mod(x, 2) == 0]", "[4, 16]"),
        ("[(i, j) in [1, 2]^2 when i < j]", "[(1, 2)]"),
        ('2 in [1, 2] && !("a" == "b")', "true"),
        ("defined(x) && x > 1", "false"),
        ("sum([1, 2]) + max(1, 4) + floor(-0.5) + isempty([]) * 1", None),
        ("(1, 2)[3]", None),
    ],
)
def test_expressions(expanded, expression, text):
    if text is None:
        with pytest.raises(bj.ModelError, match=r"line 1, column \d+: This macro"):
            expanded(f"@{{{expression}}}")
    else:
        assert expanded(f"@{{{expression}}}") == text


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        ("outer(2)", "32"),
        ("0:0.1:0.3", "[0, 0.1, 0.2]"),
        ("length(0.5:0.05:1)", "10"),
        ("1:0:3", "[]"),
        ("[1:2]", "[[1, 2]]"),
        ("[3, 1, 2] & [2, 3]", "[2, 3]"),
        ("[1, 2, 2] & [2, 1]", "[2, 1]"),
        ("[1, 2] | [2, 3, 3]", "[1, 2, 3]"),
        ("[0, 1] - [-0]", "[1]"),
        ("v[2:2]", "6"),
        ('(bool)"FALSE" || (bool)"0.0"', "false"),
        ("(real)[[2]]", "2"),
        ("1 == true || 1 in [true] || [0] == [false]", "false"),
        ("nan == nan", "false"),
        ("TRUE && 1 IN [ROUND(0.5)]", "true"),
        ("(1/0, log(0), exp(1000), -0)", "(inf, -inf, inf, -0)"),
        ("round(0.49999999999999994)", "0"),
        ("sum([1e20, 1, -1e20])", "0"),
        ("normcdf(1, 1, 2)", "0.5"),
    ],
)
def test_where_python_would_differ_from_the_preprocessor_of_dynare_5(
    expanded, expression, text
):
    head = "@#define n = 10\n@#define v = [5, 6, 7]\n"
    head += "@#define scaled(k) = k * n\n@#define outer(n) = scaled(3) + n\n"
    assert expanded(f"{head}@{{{expression}}}") == text


@pytest.mark.parametrize(
    "expression", ['"a" in "ab"', "floor(true)", "[true] * [1]", "[1]^1.5", '1:"a"']
)
def test_what_the_preprocessor_refuses_is_refused(expanded, expression):
    with pytest.raises(bj.ModelError, match="This macro cannot be evaluated"):
        expanded(f"@{{{expression}}}")


@pytest.mark.parametrize(
    ("lines", "text", "message"),
    [
        ("@#define a = 1\n@#define f(a, b) = a - b\n@{f(2, a)}", "0", "a is 2 in this"),
        ("@#for i in [1:2]\n@{i}\n@#endfor", "1 2", "before Dynare 4.6"),
        ("@{asin(0)}", "0", "atan in place of asin"),
        ("@{1d2}", "100", "drop the exponent"),
    ],
)
def test_the_preprocessors_surprises_warn(expanded, lines, text, message):
    with pytest.warns(bj.BridgeWarning, match=message):
        assert expanded(lines) == text


def test_a_loop_ends_on_its_last_chosen_entry(expanded):
    assert expanded("@#for i in 1:3 when i < 3\nx\n@#endfor\n@{i}") == "x x 2"


def test_directives(expanded):
    text = """
    @#ifndef n
      @#define n = 2 // the default
    @#endif
    @#define twice(x) = 2 * \\\\
        x
    @#for (name, i) in ["a", "b"] * (1:n) when i != 2
      @#if name == "a"
        first_@{i}
      @#elseif twice(i) > 4
        late_@{name}
      @#else
        other
      @# endif
    @#endfor
    /*
    @#define n = 7
    */ @{n}
    // @{undefined}
    """
    assert expanded(text).startswith("first_1 other /* */ 7")
    assert expanded(text, n=3).startswith("first_1 first_3 other late_b")


def test_includes_nest_and_errors_name_the_included_file(read, tmp_path):
    (tmp_path / "parts").mkdir()
    files = {
        "parts/one.inc": '@#include "two.inc"\nb = 1;',
        "parts/two.inc": "a = @{A};",
    }
    text = ar('@#includepath "parts"\n@#include "one.inc"')
    assert read(text, files, defines={"A": 0.25}).params["a"] == 0.25
    with pytest.raises(bj.ModelError, match=r"two.inc, line 1, column 7: .*defines="):
        read(text, files)


def test_columns_survive_a_substitution(read):
    with pytest.raises(bj.ModelError, match="line 3, column 19: Unexpected '/'"):
        read(ar("@#define long = 0.123456\na = @{long} + 1 * / 2;"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('@#include "m.mod"', "nested more than 32"),
        ('@#include "none.mod"', "Cannot find"),
        ("@#define f(x) = f(x)\n@{f(1)}", "at most 32 deep"),
        ("@#define x = 1:1e9", "at most 1,000,000 entries"),
        ('@#define s = "ab"\n@#for i in 1:99\n@#define s = s + s\n@#endfor', "limit"),
        ("@#define s = [1]\n@#for i in 1:99\n@#define s = [s, s]\n@#endfor", "limit"),
        ("@#for i in 1:9999\n" + "x" * 2000 + "\n@#endfor", "10,000,000 characters"),
        ("@{" + "(" * 99 + "1" + ")" * 99 + "}", "more than 64 deep"),
        ("\n@#if 1", "line 2.*never closed"),
        ("@#for i in 1:2\n@#endif", "no start"),
        ('@#error "no " + "way"', "stops itself: no way"),
        ("@#frobnicate", "Unknown macro directive"),
    ],
)
def test_faults_and_limits(expanded, text, message):
    with pytest.raises(bj.ModelError, match=message):
        expanded(text)
