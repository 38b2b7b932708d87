import numpy as np
import pandas as pd
import pytest

from microreserve import InputError
from microreserve.data import match_policies, read_claims, read_policies

HEADER = "Policy ID,Start Date,End Date,Limit\n"


def yearly(ids):
    return pd.DataFrame({"policy_id": ids, "start_date": "2019-01-01", "end_date": "2021-12-31"})


def test_renewals_open_ends_and_limits(write):
    rows = '007,1/1/2020,31/12/2020,"5,000"\n007,1/1/2021,,\n8,1/2/2020,31/12/9999,Unlimited\n'
    policies = read_policies(write(HEADER + rows))
    assert policies["policy_id"].tolist() == ["007", "007", "8"]
    assert policies["end_date"].dt.year.tolist() == [2020, 2199, 2199]
    np.testing.assert_array_equal(policies["limit"], [5000, np.nan, np.inf])
    assert "still running" in policies.warnings[0]


def test_cover_written_in_months_runs_to_the_end_of_the_last(write):
    policies = read_policies(write(HEADER + "1,2020-01,2020-02,\n"))
    assert policies["end_date"][0] == pd.Timestamp("2020-02-29")


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        (",2020-01-01,2020-12-31,1", '"Policy ID" is missing'),
        ("x,2020-01-02,2020-01-01,1", "is before"),
        ("x,2020-01-01,soon,1", "cannot be read"),
        ("x,2020-01-01,2020-12-31,-1", "not a number above zero"),
    ],
)
def test_a_bad_policy_is_set_aside(write, row, reason):
    good = "".join(f"{i},2020-01-01,2020-12-31,1\n" for i in range(30))
    policies = read_policies(write(HEADER + good + row))
    assert (len(policies), policies.rejected["line"].tolist()) == (30, [32])
    assert reason in policies.rejected["reason"][0]


@pytest.mark.parametrize("seed", range(5))
def test_matching_agrees_with_a_plain_search(seed):
    rng = np.random.default_rng(seed)
    starts = np.datetime64("1969-10-01") + rng.permutation(200)[:60]
    ends, ids = starts + rng.integers(0, 40, 60), rng.integers(0, 8, 60)
    policies = read_policies(
        pd.DataFrame({"policy_id": ids, "start_date": starts, "end_date": ends})
    )
    source = rng.integers(0, 60, 400)
    days = np.where(rng.random(400) < 0.5, starts[source], ends[source])
    days[:12] += rng.integers(-50, 50, 12)
    frame = pd.DataFrame(
        {"policy_id": ids[source] * 1.0, "accident_date": days, "report_date": days}
    )
    claims, rows = match_policies(read_claims(frame), policies)
    covers = (ids == ids[source, None]) & (starts <= days[:, None]) & (days[:, None] <= ends)
    expected = np.where(covers, starts.astype(int), -999).argmax(1)[covers.any(1)]
    assert rows.tolist() == expected.tolist()
    assert claims.rejected["line"].tolist() == (np.flatnonzero(~covers.any(1)) + 1).tolist()
    assert claims.rows_read == 400


def test_unmatched_claims_count_towards_the_same_five_percent(listing):
    frame = listing.assign(Policy=np.arange(100))
    frame.loc[97:, "report_date"] = pd.NaT
    claims = read_claims(frame, policy_id="policy")
    matched, _ = match_policies(claims, read_policies(yearly(range(2, 100))))
    assert matched.rejected["Policy"].tolist() == ["0", "1", "97", "98", "99"]
    assert list(matched.rejected) == list(claims.rejected)
    with pytest.raises(InputError, match=r'policy "0" is not among.*\n6 of 100'):
        match_policies(claims, read_policies(yearly(range(3, 100))))
    with pytest.raises(InputError, match="`policy_id`"):
        match_policies(read_claims(listing), read_policies(yearly([1])))


def test_an_accident_month_is_covered_if_any_day_of_it_is(listing):
    months = listing.accident_date.dt.strftime("%Y-%m")
    claims = read_claims(listing.assign(accident_date=months, policy_id=range(100)), strict=True)
    day = listing.accident_date
    covers = pd.DataFrame({"policy_id": range(100), "start_date": day, "end_date": day})
    assert match_policies(claims, read_policies(covers))[1].tolist() == list(range(100))
