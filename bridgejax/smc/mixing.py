# FORWARD
from bridgejax.smc.particles import (
    measure_mixing,  # noqa: F401
    mixing_of_statistic,  # noqa: F401
)
