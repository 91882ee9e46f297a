"""The built-in DSGE models.

`an_schorfheide` is a whole small model. `smets_wouters` assembles its variants from
`smets_wouters_equations` and `financial_frictions`.
"""
