"""`make replications`: recompute the named tables, by default all, and rewrite them in
docs/replications.md.
"""

import sys

from benchmarks import cai_tables, duan_zhu_tables

TABLES = {
    "duan_zhu": duan_zhu_tables.main,
    "tempering": cai_tables.tempering,
    "vintages": cai_tables.vintages,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
