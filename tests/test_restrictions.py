import pytest

from bridgejax.restrictions import Restriction, largest_driver, shock_sign, sign


def test_the_properties_of_a_restriction_on_responses():
    restriction = sign("policy", "ffr", "-", range(2), cumulative=True)
    assert restriction.kind == "sign"
    assert restriction.shock == "policy"
    assert restriction.variable == "ffr"
    assert restriction.sign == -1
    assert restriction.horizons == (0, 1)
    assert restriction.cumulative
    assert restriction.start is None
    with pytest.raises(AttributeError):
        restriction.sign = 1


def test_the_properties_of_a_narrative_restriction():
    driver = largest_driver("policy", "ffr", "1979Q4", "1980Q1")
    assert (driver.start, driver.end) == ("1979Q4", "1980Q1")
    assert driver.sign == 0
    assert driver.horizons == ()
    assert not driver.cumulative
    assert shock_sign("policy", 3, "+").variable is None


def test_a_restriction_is_the_dict_that_recipes_save():
    saved = {"kind": "shock_sign", "shock": "policy", "sign": 1, "start": 3, "end": 3}
    assert list(shock_sign("policy", 3, "+").items()) == list(saved.items())
    assert repr(Restriction(saved)) == "shock_sign('policy', '+', 3)"
