"""Read Dynare's `.mod` files into ordinary DSGE models. No text is ever executed.

A file passes through these steps:

1. `source` decodes it, and `macros` expands it with `macro_expressions`.
2. `syntax` splits it into commands, blocks and MATLAB, and parses each piece.
   `keywords` says what becomes of each of Dynare's words.
3. `declarations`, `model_block` and `expressions` turn the model into a `graph`.
   `steady_file` does so for a steady state in `m_files`, whose unknowns are `roots`.
4. `program` runs the file in order. Its `workspace` holds the values, which `matlab`,
   `shocks`, `estimated` and `policy` set.
5. At a command, `specifying` writes down the model as a `specification` in plain data,
   from which its equilibrium of `symbolic` equations is built. `datafiles` reads the
   data.
6. `experiments` carries out perfect foresight, and `occbin`. `lists` reads their paths.

Start from `reader`, which is `bj.read_mod`.
"""
