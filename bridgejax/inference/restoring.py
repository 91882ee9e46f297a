# FORWARD
from bridgejax.inference.posterior import (
    check_saved_params,  # noqa: F401
    restore_posterior,  # noqa: F401
)
