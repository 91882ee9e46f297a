"""Describe a model in plain data, so that a saved result can make it again or refuse another."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import pandas as pd

from bridgejax.errors import ModelError, listing
from bridgejax.families.protocol import Family
from bridgejax.priors.marginal import Marginal

_BUILT_INS: dict[str, Callable[..., Family]] = {}
_Arguments = ParamSpec("_Arguments")
_Model = TypeVar("_Model", bound=Family)


def built_in(function: Callable[_Arguments, _Model]) -> Callable[_Arguments, _Model]:
    """Record the call that made a model. Equal calls return the same object, and so share compiled code."""
    made: dict[str, _Model] = {}

    @functools.wraps(function)
    def make(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Model:
        bound = inspect.signature(function).bind(*args, **kwargs)
        bound.apply_defaults()
        try:
            arguments = _plain(dict(bound.arguments))
        except TypeError:  # an argument holds the user's own code or distribution
            arguments = None
        if arguments is None or repr(arguments) not in made:
            model = copy.copy(function(*args, **kwargs))
            model.recipe = {"name": function.__name__, "arguments": arguments}
            return (
                model if arguments is None else made.setdefault(repr(arguments), model)
            )
        return made[repr(arguments)]

    _BUILT_INS[function.__name__] = make
    return make


def _plain(value: Any) -> Any:
    """`value` as JSON can hold it."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, pd.Period | pd.Timestamp):
        return str(value)
    if isinstance(value, Marginal):
        return {"__prior__": value.describe()}
    if isinstance(value, Family) and _can_rebuild(describe(value)):
        return {"__model__": describe(value)}
    if isinstance(value, pd.Series):
        return _plain(
            value.to_numpy()
            if isinstance(value.index, pd.RangeIndex)
            else value.to_dict()
        )
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | range | pd.Index):
        return [_plain(item) for item in value]
    raise TypeError(value)


def _revive(value: Any) -> Any:
    if isinstance(value, list):
        return [_revive(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "__prior__" in value:
        return Marginal(**value["__prior__"])
    return (
        rebuild(value["__model__"])
        if "__model__" in value
        else {name: _revive(item) for name, item in value.items()}
    )


def describe(model: Family) -> dict[str, Any]:
    """What is saved about a model."""
    return {
        "recipe": model.recipe,
        "observables": list(model.observables),
        "shocks": list(model.shocks),
        "states": list(model.states),
        "presample": model.presample,
        "system priors": list(model.system_prior_names),
        "parameters": {name: list(shape) for name, shape in model.prior.shapes.items()},
        "prior": model.prior.describe(),
    }


def _can_rebuild(description: Mapping[str, Any]) -> bool:
    return (
        description["recipe"] is not None
        and description["recipe"]["arguments"] is not None
    )


def _alike(one: Any, other: Any) -> bool:
    (ours, shape), (theirs, other_shape) = (
        jax.tree.flatten(one),
        jax.tree.flatten(other),
    )
    return shape == other_shape and all(
        a == b
        or (
            isinstance(a, float)
            and isinstance(b, float)
            and np.isclose(a, b, rtol=1e-6)
        )
        for a, b in zip(ours, theirs, strict=True)
    )


def rebuild(description: Mapping[str, Any]) -> Family:
    """The built-in model that `description` describes, with any priors that were changed."""
    ask = "Pass the same model again: bridgejax.load(path, model=...)."
    if not _can_rebuild(description):
        raise ModelError(
            f"The result was made with a model that holds your own code, which is not saved. {ask}"
        )
    recipe = description["recipe"]
    if recipe["name"] not in _BUILT_INS:
        raise ModelError(
            f"This version of bridgejax has no model {recipe['name']!r}. Upgrade bridgejax."
        )
    model = _BUILT_INS[recipe["name"]](**_revive(recipe["arguments"]))
    usual, changed = model.prior.describe(), {}
    for name, prior in description["prior"].items():
        if not _alike(prior, usual.get(name)):
            if isinstance(prior, dict) and "numpyro" in prior:
                raise ModelError(
                    f"The prior of {name!r} was a numpyro distribution, which is not saved. {ask}"
                )
            changed[name] = Marginal(**prior) if isinstance(prior, dict) else prior
    return model.with_prior(**changed) if changed else model


def check_match(description: Mapping[str, Any], model: Family, what: str) -> None:
    """Refuse a model that differs from the one described, naming the difference."""
    given = describe(model)
    for field in ("observables", "shocks", "states", "presample", "system priors"):
        if given[field] != description[field]:
            raise ModelError(
                f"{what} has {field} {description[field]}, but this model has {given[field]}."
            )
    if (
        _can_rebuild(given)
        and _can_rebuild(description)
        and not _alike(given["recipe"], description["recipe"])
    ):
        raise ModelError(
            f"{what} was made by {description['recipe']!s:.300}, but this model by {given['recipe']!s:.300}."
        )
    names = given["parameters"] | description["parameters"]
    different = [
        name
        for name in names
        if given["parameters"].get(name) != description["parameters"].get(name)
    ]
    if different:
        raise ModelError(
            f"{what} and this model differ in the parameters {listing(different)}."
        )
    different = [
        name
        for name in names
        if not _alike(given["prior"][name], description["prior"][name])
    ]
    if different:
        raise ModelError(
            f"{what} and this model differ in the prior of {listing(different)}."
        )
