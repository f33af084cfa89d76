"""Readings as people and programs save them.

`opening` makes a `Table` of headings and cells from a file of any format, `columns` says what they mean, and `reader`
takes the rows to cases, through `rows`, `naming`, `converting`, `placing` and `combining`. `sensors` is the way in.
"""
