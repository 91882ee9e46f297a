# FORWARD
from bridgejax.backend.runtime import in_float64  # noqa: F401
