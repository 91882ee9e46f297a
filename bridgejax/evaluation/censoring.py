# FORWARD
from bridgejax.evaluation.density import Censored, given_floors  # noqa: F401
