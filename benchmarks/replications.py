"""`make replications`: recompute the named tables, by default all, and rewrite them in
docs/replications.md.
"""

import sys

from benchmarks import andrle_bruha_errors, cai_forecasts, cai_tables, duan_zhu_tables

TABLES = {
    "duan_zhu": duan_zhu_tables.forecast_errors,
    "duan_zhu_posteriors": duan_zhu_tables.posteriors,
    "tempering": cai_tables.small_model,
    "tempering_sw": cai_tables.large_model,
    "scores": cai_forecasts.scores,
    "vintages": cai_forecasts.vintages,
    "andrle_bruha": andrle_bruha_errors.main,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
