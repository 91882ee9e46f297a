"""Notice that a model's functions have changed since a posterior was made."""

import weakref
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bridgejax.inference.posterior import Posterior

# Digests hold within one process, so they are kept apart from what is saved or pickled.
_digests: "weakref.WeakKeyDictionary[Posterior, str]" = weakref.WeakKeyDictionary()


def remember_model(posterior: "Posterior") -> None:
    """Record what the model of a new posterior computes."""
    _digests[posterior] = posterior.model.digest


def model_has_changed(posterior: "Posterior") -> bool:
    """Whether the model computed something else at its last `refresh`."""
    now = posterior.model.digest
    return _digests.get(posterior, now) != now
