# FORWARD
from bridgejax.inference.rounds.run import Task  # noqa: F401
