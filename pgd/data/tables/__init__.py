"""Readings as people and programs save them.

`opening` makes a `Table` of headings and cells from a file of any format, `columns` says what they mean, and `sensors`
takes the rows from there to cases: through `rows`, `naming`, `converting`, `placing`, `combining` and `merging`.
"""
