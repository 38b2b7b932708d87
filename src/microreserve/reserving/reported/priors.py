"""Every prior and threshold of the reported claims: its value, then its unit and its reason.

A "log" is a standard deviation of a natural logarithm, so 0.05 is about 5%.
"""

# What a fit needs
FEWEST_CLOSED = 100  # claims seen open and then closed with a payment: fewer show no pattern
FEWEST_REVIEWS = 3  # dates: two steps are the least that show how open claims develop
BEYOND_WARNED = 0.15  # of the reserve, paid at ages never seen: beyond this the tail matters
BEYOND_REFUSED = 0.5  # likewise: beyond this the figure would be mostly assumed

# Reviews
REVIEWS_IN_A_LIFE = 6  # for a claim of the usual duration: more would repeat the same state
REVIEW_DAYS = 7, 365.25 / 4  # days between them, at least and at most
MOST_REVIEWS = 20_000  # rows of a fit: a sample that favours large claims loses little
QUIET_LEVEL = 0.95  # of gaps between payments: a longer one closes a claim that has no status

# The calendar
KNOTS_A_YEAR, MOST_KNOTS = 4, 20  # of each index: none is measured finer than by quarter
PACE_WALK = 0.1  # log, in a year: departments do change their pace by a tenth
STRENGTH_WALKS = 0.03, 0.15  # log, in a year: case reserving is left alone, or it is changed
INFLATION_DOUBT = 0.05  # a year, about 0: claims inflation of 10% is unusual but known
INFLATION_CHANGE = 0.06  # a year: the size of a change in the rate, as in 2021
CHANCE_OF_CHANGE = 0.5  # that the rate changed in the history: no view either way
PRICE_WALK = 0.02  # log, in a year: moves in the level that say nothing of the rate
PRICE_MONEY_POWER = 0.5  # of a claim's expected cost, as its weight: between count and money
STRENGTH_MONEY_POWER = 0.3  # of a case reserve, as its weight: likewise
OUTLIER = 2.5  # standard deviations: a claim further out counts as that far in an index
SMALL_OUTLIER = 1.5  # the same for a cheap claim, which says even less about prices

# The two laws
TWEEDIE_POWER = 1.3  # of the mean, as the variance: near 1, a fit is right in money
SLOPE_DOUBT = 1.0  # log, for a standard deviation of a feature: it only tames thin data
SMALL_PAYMENT = 0.1  # of the median payment: amounts below it count as alike in logs
RAREST_LEVEL = 0.01  # of the rows: a rarer level of a feature is pooled
LONGEST_LEARNT = 0.995  # quantile of the waits seen: the amount is held level beyond it

# Time to come
FIRST_BAND = 0.25  # of the days between reviews: the first band of future time
BAND_GROWTH = 0.25  # of the time to its start: the width of each later band
RUN_OFF = 2.0  # lengths of the history: all claims are closed by then
SIMILAR_WAITS = 500  # closed claims, whose payments give the timing within one wait
CREDIBLE_BAND = 0.05  # of all payments: a band with so much gets half of its own factor

# Balance
BALANCE_AGES = 0.02, 0.5, 0.98  # quantiles of the open claims' ages in money: a factor at each
BALANCE_MEMORY = 0.3  # of the history: the time in which a past review's weight falls by e
BALANCE_LEVEL = 0.07  # log: how far the laws are out in money, on simulated books
BALANCE_SLOPE = 0.1  # log: how far that differs between young and old claims

# The range
SIZE_CLASSES = 4  # of equal money: large claims stray from their mean unlike small ones
RATIOS = 1000  # equally likely outcomes kept for each class
MODEL_ERROR = 0.05  # log, shared by all claims, at least: what large simulated books leave over
FUTURE_PACE = 0.1  # log, shared by all claims: a year of PACE_WALK
FUTURE_INFLATION = 0.01  # a year, beside the doubt in today's rate: it may change again
INFLATION_LASTS = 10  # years for which an error in that rate compounds: rates do not last for ever
TAIL_ERROR = 0.5  # log, on payments at ages never seen: they rest on the form of the laws
LUMP = 0.7  # of a claim's payments, taken to come on one day when a horizon cuts them
OUTCOMES = 6_000_000  # claims times paths, in a simulation: about a second
FEWEST_PATHS = 1000  # a 90% range from fewer moves by over 2% of its width
