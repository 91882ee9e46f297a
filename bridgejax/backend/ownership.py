# FORWARD
from bridgejax.backend.compilation import Static as Owner  # noqa: F401
from bridgejax.backend.compilation import UserFunction  # noqa: F401
