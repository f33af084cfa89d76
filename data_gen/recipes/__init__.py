"""One recipe a problem, in the module of its name.

`draw(rng, problem, settings)` returns one case's inputs and parameters, by name. A recipe may add
`prepare(problem, batch, settings)`, for inputs that take a solver to make.
"""
