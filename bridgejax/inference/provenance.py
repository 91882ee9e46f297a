# FORWARD
from bridgejax.inference.posterior import Provenance  # noqa: F401
