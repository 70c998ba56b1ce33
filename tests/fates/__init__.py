"""A seeded property test: the flow entries do to each packet what `chains.fate` says.

`sites`, `requests` and `packets` draw the inputs, and `trial` puts them in order. A back end, `in_model` or
`in_lab`, carries the packets. `judge` compares the results with `chains.fate`, which `contract` checks too.
"""
