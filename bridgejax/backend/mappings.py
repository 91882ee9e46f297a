# FORWARD
from bridgejax.backend.compilation import mappings_allowed as allowed  # noqa: F401
from bridgejax.backend.compilation import mappings_in_use as in_use  # noqa: F401
