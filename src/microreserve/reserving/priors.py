"""Every prior and threshold of the reserve for unreported claims, with its unit and its reason.

"History" as a unit of time is the stretch from the first accident to the valuation. A "usual" size
is only where a variation's estimate starts and what it leans to: the claims decide how much of
each there is (see `fitters.smoothing`). Sizes are standard deviations of a log, so 0.05 is 5%.
"""

# --- What a fit needs ---------------------------------------------------------------------------
FEWEST_CLAIMS = 30  # claims: fewer say nothing of the shape of a delay
FEWEST_DAYS = 14  # days of history: each weekday twice
FEWEST_PERIODS = 3  # weeks or months of history, where dates are no finer: two development steps
FEWEST_AMOUNTS = 20  # amounts above 0: fewer leave the mean in doubt by a half
SILENCE_LOOKBACK = 60  # days with a report, whose longest gap is the usual silence
SILENCE_MULTIPLE = 3  # usual silences before the valuation, beyond which the file must be older
SILENCE_DAYS = (
    31,
    3,
)  # days always allowed before that is refused, and warned of: a month, a weekend

# --- The law of delay ---------------------------------------------------------------------------
WITHIN_HISTORY = 10.0  # claims taken as known to arrive within the history: truncated data cannot
#                        bound the mass beyond it
TAIL_SHARE, TAIL_CLAIMS = 0.03, 20  # of the delays, at least, beyond BDEGP's threshold. A mix of
#                                     quick and slow claims looks heavy-tailed; a late threshold
#                                     leaves the mix to the body, which a network can move
DELAY_ROWS = 200_000  # rows on which a network trains: more add time and no accuracy
STRAY_CLAIMS = 0.1  # claims spread over all delays seen, so that the law rules out none of them

# --- Groups of claims that report alike ---------------------------------------------------------
GROUPS = 2, 6  # at most: for a small book and for a large one; more slow the fit and add nothing
CLAIMS_PER_GROUP = 500  # claims that it takes to follow a group's own trend
GROUP_WIDTH = (
    0.08  # over the most groups: claims whose chances of waiting differ less stay together
)
TYPICAL_CLAIMS = 48  # claims whose laws are averaged to stand for a group
MIX_CLAIMS = 25  # reported claims, at least, that show the mix of a stretch of accident dates
MIX_STRETCHES = 60  # at most, in a group
MIX_CLASSES = (0.3, 0.55, 0.75, 0.88, 0.95, 0.985)  # quantiles of the delay, between which features
#                                                     are compared; finer where the unreported are

# --- The calendar of reporting ------------------------------------------------------------------
CALENDAR_DELAYS = 120  # days: quicker claims show the rhythm of reports, and are most of them
CALENDAR_DAYS = 2200  # days looked at: six years show a season, and older habits may have gone
MONTHLY_FROM, SEASON_FROM = 85, 550  # days of history that show a month thrice and a year 1.5 times
CALENDAR_LEVEL = 0.01  # chance of taking noise for a rhythm
CALENDAR_FREEDOM = 4  # of Student's t for its size: most days are ordinary and a few far from it
RHYTHM_STRENGTH = 0.3  # by which the reports of one delay may follow the rhythm more than others
ACCIDENT_WINDOW, REPORT_WINDOW = 10, 30  # days over which a change is a trend and no rhythm
BURST_DAYS = (1, 2, 3, 5, 7, 14)  # days over which an office may catch up
BURST_TIMES, BURST_ERRORS = (
    2.5,
    8,
)  # a burst is so many times what is due, and standard errors above
LONGEST_HOLDUP = 180  # days before a burst in which its shortfall is looked for
HELD_SHARE = 0.4  # of the burst, and of what was due before it, that fell short: a storm has none

# --- The triangle in which accidents are counted ------------------------------------------------
BAND_RATIO = 1.25  # of one edge of the delay to the last; the hazard is level within a band
STEEPEST = 3.0  # fall of the log density within a band: one at a deadline is not over at once
BAND_QUANTILES = 16  # further edges, so that a deadline gets bands of its own
BEYOND_EDGES = (1.15, 1.3, 1.6, 2, 3, 4, 8)  # histories: the bands that no claim has shown
BLOCK_RATIO = 1.15  # of one edge of the accident's age to the last: the newest days matter most
BLOCKS = 70  # the history over the longest block of accident dates
RANK_KNOTS = (-2.0, -1.0, 0.0, 1.0, 2.0, 3.0)  # normal scores of the delay, at which speed is set
SPEED_KNOTS, GROUP_KNOTS = 20, 11  # dates at which the speed, and a group's share, are set
SPEED_SHAPE = 0.5  # variance of a change in the delays' shape, over that of one in their speed
SPELL = 0.04  # histories for which a passing change lasts
SEASON_WAVES = 3  # waves in a year; sharper peaks are the calendar's

USUAL = {
    # The log of the number of accidents. A calm book has little of any of these.
    "level": 3.0,  # all but free
    "trend": 0.2,  # over the history
    "bend": 0.3,  # of that trend, over the history
    "walk": 0.05,  # over the history
    "spell": 0.01,
    "block": 0.01,  # of one long block
    "season": 0.015,  # of the yearly wave
    # A group's share of the accidents.
    "group level": 1.0,
    "group trend": 0.1,
    "group walk": 0.05,
    # The correction to the delay law: its log chance of each band.
    "delay walk": 0.3,  # from the shortest delay to the longest
    "delay band": 0.03,
    "group delay": 0.05,  # for each normal score of the delay
    # The speed of reporting by accident date, for each normal score of the delay.
    "speed trend": 0.04,
    "speed bend": 0.1,
    "speed walk": 0.02,
    "speed spell": 0.005,
    # The reports of a date, whatever their accidents. These pass, and are not carried forward.
    "report block": 0.005,
    "report spell": 0.005,
}
# Sudden changes: the size of one, and the odds that a history has it. Long odds keep a calm book
# calm, and a real shock outweighs them many times.
SHOCKS = {
    "step": (0.5, 1.0),  # in the accidents: a scheme is won or lost
    "storm": (1.5, 0.5),  # the accidents of one block
    "deadline": (3.0, 0.3),  # the chance of all delays from some band on
    "speed step": (0.4, 0.3),  # a new way to report
    "backlog": (0.7, 0.02),  # reports held back up to the valuation; rare, and costly if imagined
}
GROUP_APART = 0.3  # variance of a group's own move, over that of a shift from quick to slow groups
BACKLOG_DAYS, BACKLOG_SHARE = 5, 0.25  # it has lasted at least so many days, and at most so much
#                                        of the history: a longer fall is the new normal

# --- Ranges -------------------------------------------------------------------------------------
DRAWS = 2000  # of the doubt in the means: enough for a 99.5% level
CHOICE_DOUBT = 1.25  # times the fit's own doubt, which takes its scales and its shocks as known
BEYOND_DOUBT = 0.6  # in the log of the claims whose delays are longer than the history
BACKLOG_DOUBT = 0.3  # in the log of the claims held back: some may never come
REPLAYS = 8  # past dates at which the count is forecast again, over the last half of the history
REPLAY_DAYS = 183  # days between them, at most
NO_MISS = 0.5  # prior chance that the model foresees all of a book's errors
HINDSIGHT = 1.4  # times the misses of the replays, whose laws and scales had seen the outcomes
USUAL_MISS = 0.2  # mean of the exponential prior on the log error that the model does not foresee

# --- Amounts ------------------------------------------------------------------------------------
TIMES_LARGEST = 10  # no claim is taken to exceed this many times the largest seen
SEVERITY_ROWS, BALANCE_ROWS = 10_000, 100_000  # rows that fix a law's shape, and its mean
AMOUNTS_PER_LEVEL, SHARE_PER_LEVEL = (
    30,
    0.025,
)  # rows, and share of them, that a level needs of its own
NETWORK_EXPERTS = 3  # of a TG-LRMoE under a network, which has nothing to move with one
SLOWEST_SHARE = 0.2  # of those rows are the slowest claims, since the unreported are like them
LEAST_AMOUNT_NOISE = 0.01  # of the mean: amounts that are all alike still leave this doubt
BALANCE = {  # usual sizes in the log of the mean amount
    "features": 0.08,  # of a level, or of a standard deviation
    "feature drift": 0.02,
    "delay": 0.8,  # from the shortest delay to the longest
    "delay walk": 0.25,
    "delay bend": 1.0,
    "level": 3.0,  # all but free
    "price trend": 0.15,  # over the history
    "price walk": 0.08,
}
PRICED_CLAIMS = 6000  # reported claims at whose features the unreported are priced, at most
PRICED_DELAYS = 12  # delays at which they are; the mean is smooth in the log delay
SAMPLED_AMOUNTS = 100_000  # that stand for their distribution: 500 lie beyond the 99.5% level
OWN_SAMPLE = 1000  # of those, for a segment to get a distribution of its own

# --- Policies -----------------------------------------------------------------------------------
CLAIMS_PER_LEVEL = 15  # expected of a level's policies, or it is pooled with the rare ones
SHARE_ROWS = 20_000  # claims from which a policy's shares of the groups are fitted
SHARE_DEVIATION = 3.0  # of the prior on those log odds, which only keeps them finite

# --- Warnings -----------------------------------------------------------------------------------
BEYOND_NOTED = 0.2  # share of the unreported claims that rests on delays never seen
LATE_NOTED = 0.03  # share of claims with delays over half the history: more must lie beyond it
TAIL_NOTED = 0.05  # what the fitted tail beyond the largest amount adds to the mean
LARGE_CLAIMS_NOTED = 0.1  # share of the cost above the threshold of a large claim
MISSED_CLAIMS = 15  # reports due from accidents after the last: none at all means the cover ended
STOPPED_DAYS = 28  # days without an accident, at least, for that
STALE_YEARS = 1.5  # since the fit, or half its history, after which a model should be fitted again
LADDER_PERIODS = 6  # that a history needs at a grain, for Chain Ladder's factors to mean much
LADDER_FIRST = 1 / 3, 20  # share and number of claims in a period's first development, at least:
#                           with less, its first factor is mostly noise
