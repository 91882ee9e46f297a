# FORWARD
from bridgejax.smc.particles import blackjax  # noqa: F401
