# FORWARD
from bridgejax.smc.crank_nicolson import (
    STEP_LENGTHS,  # noqa: F401
    StepTuning,  # noqa: F401
    count_acceptances,  # noqa: F401
    draw_step_lengths,  # noqa: F401
)
