"""The claims that have happened and are not yet reported: how many, when, and at what cost.

`estimate` follows one forecast from the fitted laws to `ibnr_count` and `ibnr_amount`.
"""
