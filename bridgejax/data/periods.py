# FORWARD
from bridgejax.data.dates import (  # noqa: F401
    as_date,
    dates_from,
    following,
    offset,
    offsets_within,
    ordinals,
    periods_per_year,
    saved_offset,
    years_of,
)
