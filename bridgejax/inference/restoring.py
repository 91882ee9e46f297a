"""Rebuild a saved posterior, and check that it is whole and belongs to its model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.backend.runtime import take
from bridgejax.data import archive
from bridgejax.errors import ModelError, listing
from bridgejax.families import recipes
from bridgejax.families.protocol import Family
from bridgejax.inference.likelihood import as_model
from bridgejax.inference.posterior import Posterior, checked_likelihood

#: The draws whose log-likelihoods show that a model is the one that was saved.
_COMPARED_DRAWS = 8


def restore_posterior(content: Mapping[str, Any], model: Family | None) -> Posterior:
    """Undo `posterior_content`.

    Args:
        content: what was saved.
        model: the saved model, or None to rebuild a built-in one from its recipe.

    Returns:
        The posterior.

    Raises:
        ModelError: if `model` is not the one that was saved.
    """
    fields = dict(content)
    description = fields.pop("model")
    if model is None:
        posterior = Posterior(model=recipes.rebuild(description), **fields)
        _check_parts_agree(posterior)
        return posterior
    recipes.check_match(description, as_model(model), "The saved result")
    posterior = Posterior(model=model, **fields)
    _check_parts_agree(posterior)
    _check_same_equations(posterior)
    return posterior


def check_saved_params(
    params: Mapping[str, np.ndarray], posterior: Posterior, count: int
) -> None:
    """Raise a `ValueError` unless a file holds `count` draws of each parameter."""
    if count == 0:
        raise ValueError("it holds no draws")
    shapes = posterior.model.prior.shapes | posterior.model.latent_shapes(
        posterior.data
    )
    odd = sorted(params.keys() ^ shapes.keys())
    if odd:
        raise ValueError(f"its draws and its model differ in {listing(odd)}")
    for name, shape in shapes.items():
        archive.check_shape(f"the parameter {name!r}", params[name], (count, *shape))


def _check_parts_agree(posterior: Posterior) -> None:
    """Raise a `ValueError`, which `archive.reading` reports as damage."""
    count = len(posterior)
    archive.check_shape("log_likelihood", posterior.log_likelihood, (count,))
    evidence = np.array([posterior.log_evidence, posterior.log_evidence_error])
    archive.check_shape("the evidence", evidence, (2,))
    if not isinstance(posterior.data, pd.DataFrame) or posterior.data.empty:
        raise ValueError("it holds no data")
    check_saved_params(posterior.params, posterior, count)
    if not isinstance(posterior.diagnostics, dict):
        raise ValueError("it holds no diagnostics")


def _check_same_equations(posterior: Posterior) -> None:
    """A file cannot hold a user's code, but that must give the saved likelihoods."""
    first = slice(_COMPARED_DRAWS)
    saved = posterior.log_likelihood[first]
    params = take(posterior.params, first)
    now = checked_likelihood(posterior.model, params, posterior.data)
    # Rounding grows with the terms, whose sum is near zero in some units.
    terms = np.maximum(np.abs(saved), posterior.data.count().sum())
    tolerance = 1e-6 if saved.dtype == np.float64 else 1e-2
    agrees = np.abs(saved - now) <= tolerance * terms
    if not agrees.all():
        draw = int(np.argmin(agrees))
        raise ModelError(
            "This model has the saved one's names but other equations: it gives draw "
            f"{draw} a log-likelihood of {now[draw]:.4f}, not {saved[draw]:.4f}."
        )
