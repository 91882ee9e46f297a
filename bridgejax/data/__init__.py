"""From a user's files and DataFrames to dated numbers, and the library's file format.

Whatever the data themselves settle is detected. Whatever they leave ambiguous is an
error that says which argument settles it.

Read `dates`, then `frames` (the checks of a DataFrame). `tables` holds `read_table`,
which goes through `grids` (bytes to cells, by way of `workbooks` for Excel), `layout`
(where the dates and names are) and `numbers` (decimal marks). `archive`, the format of
saved results, stands alone.
"""
