"""Read Dynare's `.mod` files into ordinary DSGE models. No text is ever executed.

A file passes through these steps:

1. `source` decodes it, and `macros` expands it with `macro_expressions`.
2. `statements` splits it into commands, blocks and MATLAB; `syntax` parses each piece.
3. `declarations`, `model_block` and `expressions` turn the model into a `graph`.
4. `program` runs the file in order. Its `workspace` holds the values, which `matlab`,
   `shocks` and `estimated` set.
5. At a command, `snapshot` takes the values, and `specifying` writes down the model as
   a `specification` in plain data. `model` builds it from that, with `symbolic`
   equations. `sample` and `datafiles` read the data.

Start from `reader`, which is `bj.read_mod`. The conventions are those of Dynare 5.3.
"""
