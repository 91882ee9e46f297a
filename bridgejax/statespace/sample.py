# FORWARD
from bridgejax.statespace.likelihood import Sample, Values, arrange, plain_steps  # noqa: F401
