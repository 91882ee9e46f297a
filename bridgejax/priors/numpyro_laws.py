# FORWARD
from bridgejax.priors.marginal import (
    NumpyroMarginal,  # noqa: F401
    in_current_precision,  # noqa: F401
    log_prob_on_support,  # noqa: F401
)
