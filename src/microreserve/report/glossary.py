"""What each column of a reserve's workbook means."""

_COLUMNS = """
origin: The first day of the accident period
period: The first day of the period of payment
reported_from: The first day of the period of report; the last row holds all that is later
date: The day to which the row refers
reported: Claims reported by the valuation date
open: Open at the valuation date
paid: Paid by the valuation date, less recoveries
case_reserve: The case reserves at the valuation date
ibnr_count: Claims that have happened and are not yet reported
ibnr_amount: What is to pay on claims that are not yet reported
rbns_amount: What is still to pay on reported claims
closed_amount: The part of rbns_amount that is on closed claims, less their recoveries
reserve: All that is still to pay, gross and undiscounted: rbns_amount plus ibnr_amount
reserve_discounted: The gross reserve, discounted from the date of each payment
reserve_net: The reserve within the retention on each claim
reserve_ceded: The reserve above the retention on each claim
ultimate: Paid plus reserve
closings: Claims now open that are expected to close within the horizon
chain_ladder_count: Unreported claims by Chain Ladder, volume-weighted and with no tail
chain_ladder_amount: Their cost by Chain Ladder
chain_ladder_paid: The reserve by Chain Ladder on payments, volume-weighted and with no tail
chain_ladder_incurred: The same on paid plus case reserves: its ultimate, less paid
grain: The length of the accident periods
factors: Whether Chain Ladder's factors come from all claims, or from each segment apart
periods: The length of the history, in periods of this grain
suits: Whether this grain suits the book's delays
level: The chance that a range, or a value at risk, holds the outcome
risk_adjustment: The value at risk less the mean; discounted, if a discount was given
amount: The expected payments of the period
discounted: Their value at the valuation date
duration: The mean years to payment, weighted by present value
inflation: The yearly rate by which prices rise from the valuation date
inflation_found: The rate that the model found
settlement_pace: How fast claims close; 1 on the date of the fit
case_strength: How high case reserves are set for like claims; 1 on the date of the fit
price_level: What like claims cost; 1 on the date of the fit
assumption: What is changed
change: The change in the reserve
claim_id: The claim's number
accident_date: The day of the accident
report_date: The day of the report
expected_close: The mean date of closing
opening_reserve: The reserve that the previous run booked
new_accidents: The whole cost of the accidents between the two dates
experience: The change in the cost of earlier accidents, by the previous model on today's data
assumptions: The change from the previous model to today's
actual_paid: All that was paid between the two dates
closing_reserve: Opening, plus new accidents, experience and assumptions, less what was paid
expected_paid: What the previous model expected to be paid on the earlier accidents
restated: The part of experience that comes from changes to the history before the previous date
item: Payments or reports of the earlier accidents, or closings of the claims then open
actual: What came between the two dates
expected: What the previous model expected
what: Vanished, added, or the column that has changed
was: The value in the previous run
now: The value that today's files give for that date
line: The row's line in its file
reason: Why the row was set aside
step: A cause of the difference from Chain Ladder's count
feature: A column that the model uses
claims: What that step adds to the count
total: The count after that step
share_of_all: The level's share of all claims
share_of_unreported: Its share of the unreported claims
median_delay_reported: The median days from accident to report, of the reported claims
mean_delay_unreported: The mean days from accident to report, of the unreported claims
mean_amount_reported: The mean cost of a reported claim
mean_amount_unreported: The mean cost of an unreported claim
from_day: The shortest delay of the band, in days
to_day: Its longest delay
delay_law: The reports that the law of delay alone gives in the band
whole_model: The reports that the whole model gives in the band
forecast: The reports that the model would have forecast at that past date
outcome: The reports that came
deviation: The relative spread that the model foresaw for it
term: A feature, or one of its levels
factor: Its factor on the claims for each policy
std_error: The standard error of that factor
epoch: A pass of the network's training
train_loss: The loss on the claims that it was trained on
val_loss: The loss on the held-out claims
rmse: The expected error of an accident year's count
method: Whose figure this is
valuation: The valuation date
horizon: The days that are counted; blank for all
year_end: The last month of the financial year
by: The columns that split the tables
features: The columns that the model uses
family: The law of the reporting delay, with its settings
network_used: Whether a network sets each claim's delay
network_gain: The network's gain in log-likelihood, for each held-out claim
validation_loss: The delay's loss on held-out claims
fitter: How the global fits were made
em_steps: The steps of the delay's EM algorithm
em_log_likelihood: Where that algorithm ended
first_accident: The earliest accident date
rows_read: Rows in the file of claims
rows_used: Claims that passed the checks
rows_set_aside: Rows that did not
rows_merged: Rows merged into an earlier row of the same claim
rows_before_since: Rows left out on request
rows_after_valuation: Claims reported after the valuation date, and so not seen
transactions: What became of the rows of the transactions
previous_valuation: The valuation date of the previous run
previous_sha256: The hash of the previous run's summary.json
movement: The totals of the sheet "movement"
discount: The discount that was asked for
retention: What the insurer keeps of each claim
command: The command that made this workbook
read_as: How the files were read
seed: The seed of the random numbers
inputs: Each file that was read, with its SHA-256 hash
version: The release of microreserve
versions: The releases of Python and the libraries
warnings: What should be checked before use
claim_movements.change: The change in the claim's whole cost: paid, plus closing, less opening
claim_movements.closing_reserve: What is still to pay on the claim
profile.level: A value of the feature, or a range of values
sensitivities.reserve: The gross reserve under that assumption; discounted, if a discount was given
"""
_ENDINGS = {
    "_low": "The lower end of the range of {}",
    "_high": "The upper end of the range of {}",
    "_sd": "The standard deviation of {}",
    "_var": "The value at risk of {}: the outcome stays within it with the chance in level",
    "_cte": "The mean of {} beyond its value at risk",
    "_change": "The change in {}",
    "_beyond_history": "The part of {} that falls beyond the length of the history",
}
MEANINGS = dict(line.split(": ", 1) for line in _COLUMNS.strip().splitlines())
YOURS = "As in your file"


def meaning(sheet: str, column: str) -> str:
    """A sentence on a column, or on a key of the summary."""
    if sheet.startswith("rejected") and column not in ("line", "reason"):
        return YOURS
    if found := MEANINGS.get(f"{sheet}.{column}", MEANINGS.get(column)):
        return found
    for ending, text in _ENDINGS.items():
        if (stem := column.removesuffix(ending)) in MEANINGS:
            return text.format(stem)
    return YOURS
