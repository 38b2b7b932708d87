"""The whole reserve: reported and unreported claims together, discounted and net.

`book` joins the claims to their transactions, `basis` says what a payment is worth, `reserve` gives
the means and `ranges` the outcomes. `forecast` arranges them, and `scoring` tests them on the past.
"""
