"""`bj.report`: forecasts as a page for a committee, or as a workbook.

`content` gathers what both forms say. Its sentences come from `conditions` (what was
imposed), `findings` (what follows), `likeliness` and `origins` (model, sample and
seed), and its numbers from `tables`. `page` and `workbook` lay it out, and `writing`
chooses between them.
"""
