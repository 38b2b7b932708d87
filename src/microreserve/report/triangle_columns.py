"""What each column of a triangle's workbook means."""

from collections.abc import Sequence

from microreserve.report import glossary

_COLUMNS = """
origin: The accident period
triangle: The line of business
development: The period since the origin began, counted from 1
age: The months from the origin's start to the end of the development
calendar: The diagonal, counted from 1
latest: The last cumulative value
ultimate: Latest plus reserve
reserve: What is still to come on the origin
reserve_se: The standard error of the reserve
reserve_low: The lower end of the reserve's range
reserve_high: The upper end of the reserve's range
reserve_incurred: The ultimate of the incurred values, less what is paid
one_year_se: The standard error of the coming year's change in the ultimate
cumulative: The cumulative value
cumulative_low: The lower end of its range
cumulative_high: The upper end of its range
incurred: Paid plus case reserves
exposure: The origin's premium, or other measure of its size
observed: The cumulative value in the triangle
fitted: The method's value for that cell
residual: Observed against fitted, standardised
factor: From this development to the next; the last row is the tail
sigma: Mack's sigma of the step
factor_se: The standard error of the factor
tail: The factor from the last development to ultimate
loss_ratio: The triangle's own ratio of ultimate to exposure
triangles: The number of triangles
correlation: Between the triangles' reserves, in the range of their total
back: How many diagonals before the last whole one
expected: That diagonal's payments, as forecast from the earlier ones
actual: That diagonal's payments
error: The sum of the origins' absolute errors
model: The model that was fitted
errors: The family of its errors
threshold: The first origin of the second regime
var: The value at risk: the reserve stays within it with the chance in level
cte: The mean reserve beyond the value at risk
part: The part of the model that is switched on
change: What that part adds to the total reserve
r: The fitted total of the latest cells over the observed one, less 1
dic: The deviance information criterion; lower is better
waic: The widely applicable information criterion; lower is better
effective_parameters: The number of parameters for which the DIC charges
draws: The posterior draws that were kept
parameter: A parameter of the model
mean: Its posterior mean
sd: Its posterior standard deviation
low: The lower end of its 95% interval
high: The upper end of its 95% interval
r_hat: How far the sampler's chains disagree; it should be under 1.01
worst_r_hat: The same, for the worst parameter
effective_sample_size: The number of independent draws that the chains are worth
divergences: Steps at which the sampler failed
attribution.reserve: The total reserve with this part and those above it
"""
_MEANINGS = dict(line.split(": ", 1) for line in _COLUMNS.strip().splitlines())


def meaning(by: Sequence[str], sheet: str, column: str) -> str:
    """A sentence on a column, or on a key of the summary. The columns `by` are the user's."""
    if sheet == "rejected":
        return glossary.meaning(sheet, column)
    if column in by:
        return glossary.YOURS
    if sheet == "methods" and column != "origin":
        return "The reserve by this method"
    own = _MEANINGS.get(f"{sheet}.{column}", _MEANINGS.get(column))
    return own or glossary.meaning(sheet, column)
