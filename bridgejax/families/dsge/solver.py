# FORWARD
from bridgejax.families.dsge.solutions.doubling import solve_by_doubling  # noqa: F401
from bridgejax.families.dsge.solutions.solver import solve  # noqa: F401
from bridgejax.families.dsge.timing import Jacobians  # noqa: F401
