# FORWARD
from bridgejax.backend.runtime import RunOptions  # noqa: F401
