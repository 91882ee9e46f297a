"""Where a posterior's draws came from, and so what may be done with them."""

import enum


class Provenance(enum.StrEnum):
    """The values are those of `diagnostics["method"]`, which saved files hold."""

    SMC = "smc"
    UPDATE = "update"
    IMPORTANCE = "importance"
    EXACT = "exact"
    EXACT_WITH_GAPS = "exact, tempered over gaps"
    GIBBS = "gibbs"
    IDENTIFIED = "identified"
    DRAWS = "draws"
    KNOWN = "known"

    @property
    def follows_density(self) -> bool:
        """Whether the draws follow prior times likelihood, and so may move under it."""
        return self in (Provenance.SMC, Provenance.UPDATE, Provenance.IMPORTANCE)

    @property
    def has_closed_form(self) -> bool:
        """Whether the model's `ExactPosterior` made the draws."""
        return self in (Provenance.EXACT, Provenance.EXACT_WITH_GAPS)
