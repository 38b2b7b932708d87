"""What a row is: one claim, several, or a payment or an evaluation of one."""

import numpy as np
import pandas as pd
import pytest

from microreserve import InputError, ReserveModel
from microreserve.data import read_claims

DATES = ["accident_date", "report_date"]
START = np.datetime64("2021-01-01")


def book(size=400, days=1400, delay=40, seed=0, unit="D"):
    rng = np.random.default_rng(seed)
    accidents = START + np.sort(rng.integers(0, days, size))
    reports = accidents + rng.exponential(delay, size).astype(int)
    dates = (each.astype(f"M8[{unit}]").astype("M8[us]") for each in (accidents, reports))
    return pd.DataFrame(dict(zip(DATES, dates, strict=True)))


def payments(claims, header="id", seed=0, more=1.5):
    """A row for each payment, of which a claim has one and on average `more`."""
    rng = np.random.default_rng(seed)
    rows = claims.assign(**{header: 7000 + claims.index})
    rows = rows.loc[rows.index.repeat(1 + rng.poisson(more, len(rows)))]
    number = rows.groupby(level=0).cumcount()
    when = rows.report_date + pd.to_timedelta(30 * number + 1, "D")
    return rows.assign(when=when, amount=rng.gamma(2, 500, len(rows)).round(2)).reset_index(
        drop=True
    )


def evaluations(claims, header="id"):
    """A row for each claim at each year end, with its cost so far."""
    claims = claims.assign(**{header: 7000 + claims.index})
    runs = [
        claims[claims.report_date <= day].assign(as_at=day, amount=lambda x, n=n: x[header] + n)
        for n, day in enumerate(pd.date_range("2021-12-31", "2025-12-31", freq="YE"))
    ]
    return pd.concat(runs, ignore_index=True)


def added_up(claims, header, by=()):
    return claims.groupby([*DATES, *by]).size().rename(header).reset_index()


BOOKS = {
    "sparse": {},
    "small": {"size": 40},
    "dense": {"size": 6000, "days": 100, "delay": 6},
    "monthly": {"size": 2000, "delay": 90, "unit": "M"},
    "yearly": {"size": 1000, "days": 3000, "delay": 300, "unit": "Y"},
}


@pytest.mark.parametrize("kind", BOOKS)
@pytest.mark.parametrize("header", ["Claim No (unique)", "No Sinistre", "ID", "x", "policy_id"])
def test_a_row_for_each_payment_is_noticed_under_any_header(kind, header):
    claims = book(**BOOKS[kind])
    rows = payments(claims, header).sample(frac=1, random_state=0)
    with pytest.raises(InputError, match=f'claim_id="{header[:8]}.*claim_id=False'):
        read_claims(rows)
    assert len(read_claims(rows, claim_id=False)) == len(rows)
    assert len(read_claims(rows, claim_id=header, policy_id=False)) == len(claims)


def test_few_second_payments_and_unique_payment_numbers_do_not_hide_it():
    rows = payments(book(), "Reference", more=0.1)
    with pytest.raises(InputError, match='"Reference" repeats'):
        read_claims(rows.assign(transaction_id=rows.index))


def test_a_claim_number_may_repeat_with_the_dates_of_its_payments():
    rows = payments(book(), "Claim Ref").drop(columns="report_date")
    with pytest.raises(InputError, match='"Claim Ref" repeats'):
        read_claims(rows, report="when")
    first = read_claims(rows[::-1], report="when", claim_id="Claim Ref")["report_date"]
    assert sorted(first) == sorted(rows.groupby("Claim Ref").when.min())


@pytest.mark.parametrize(("make", "column"), [(payments, "when"), (evaluations, "as_at")])
def test_without_a_claim_number(make, column):
    rows = make(book()).drop(columns=["id", "amount"])
    with pytest.raises(InputError, match=f'differ in "{column}"'):
        read_claims(rows)
    assert "repeat both dates" in read_claims(rows[DATES]).warnings[0]


def test_a_few_repeated_claim_numbers_are_warned_of():
    claims = read_claims(book().assign(**{"Claim No.": [*range(397), 1, 2, 3]}))
    assert len(claims) == 400 and "in 3 rows" in claims.warnings[0]


def test_payments_are_added_up_and_of_evaluations_the_latest_is_taken():
    rows = payments(book(), "claim_id")
    np.testing.assert_allclose(read_claims(rows)["amount"], rows.groupby("claim_id").amount.sum())
    rows = evaluations(book(), "claim_id").sample(frac=1, random_state=0)
    claims = read_claims(rows)
    assert (claims["amount"] == claims["claim_id"].astype(int) + 4).all()
    assert 'the latest of "amount"' in claims.warnings[0]


@pytest.mark.parametrize("order", [1, -1])
def test_amounts_that_could_be_either_are_not_used(order):
    rows = payments(book(), "claim_id").drop(columns="when")
    claims = read_claims(rows.assign(amount=rows.groupby("claim_id").amount.cumsum())[::order])
    assert "amount" not in claims and "is not used" in claims.warnings[0]


def test_an_identifier_that_stands_for_none_joins_no_claims():
    rows = payments(book().drop_duplicates("accident_date"), "claim_id")
    claims = read_claims(rows.assign(claim_id=rows.claim_id.where(rows.claim_id % 20 > 0, 0)))
    assert len(claims) == rows.claim_id.nunique()


def test_a_count_that_is_left_blank_for_one_claim_is_noticed():
    with pytest.raises(InputError, match="adds up to 500 in 400 rows"):
        read_claims(book().assign(claim_count=[2, None, None, None] * 100))


def test_identifiers_that_start_again_each_year_are_different_claims():
    rows = book()
    claims = read_claims(rows.assign(claim_id=rows.groupby(rows.accident_date.dt.year).cumcount()))
    assert len(claims) == 400 and "different claims" in claims.warnings[0]


@pytest.mark.parametrize(
    "header",
    ["count", "N", "Number of Claims", "# claims", "n_claims", "ClaimNb", "CLM_CNT", "cases", "qty",
     "Anzahl Schäden", "Nombre de sinistres", "No. of claims", "Reported Count", "Sum of Count"],
)  # fmt: skip
def test_a_count_is_noticed_by_its_header(header):
    rows = book().assign(**{header: 1 + np.random.default_rng(0).poisson(0.8, 400)})
    with pytest.raises(InputError, match=f'count="{header}".*count=False'):
        read_claims(rows)
    assert read_claims(rows, count=header).counts.tolist() == rows[header].tolist()
    ignored = read_claims(rows, count=False)
    assert ignored.counts.sum() == 400 and header in ignored.frame


@pytest.mark.parametrize("kind", ["dense", "monthly", "yearly"])
@pytest.mark.parametrize("by", [[], ["line", "zone"]])
def test_a_count_is_noticed_by_its_values(kind, by):
    rng, claims = np.random.default_rng(0), book(**BOOKS[kind] | {"size": 9000})
    claims = claims.assign(line=rng.choice(["a", "b"], 9000), zone=rng.integers(1, 4, 9000))
    rows = added_up(claims, "x", by)
    rows = rows.assign(paid=rows.x * 900, lag=(rows.report_date - rows.accident_date).dt.days)
    with pytest.raises(InputError, match='"x" seems to count claims, and adds up to 9,000'):
        read_claims(rows.assign(year=rows.accident_date.dt.year))


def test_counts_of_nothing_and_counts_that_are_none():
    rows = book().assign(count=["0", "0", "2.5", "-1", "", "1,200", *["2"] * 394])
    claims = read_claims(rows, count="count", decimal=".")
    assert claims.counts.tolist() == [1200, *[2] * 394] and claims["count"].dtype == np.int64
    assert claims.rejected["line"].tolist() == [3, 4, 5]
    with pytest.raises(InputError, match="holds no claims"):
        read_claims(rows.assign(count=0), count="count")


@pytest.mark.parametrize("kind", BOOKS)
@pytest.mark.parametrize("seed", range(2))
def test_ordinary_columns_are_no_cause_for_a_refusal_or_a_warning(kind, seed):
    rng, rows = np.random.default_rng(seed), book(**BOOKS[kind], seed=seed)
    size, delay = len(rows), (rows.report_date - rows.accident_date).dt.days
    storm = rng.random(size) < 0.3
    rows.loc[storm, "accident_date"] = rows.accident_date[size // 2]
    rows["report_date"] = rows.accident_date + pd.to_timedelta(delay.where(~storm, 0), "D")
    rows = rows.assign(
        policy_id=rng.integers(0, size // 2, size),
        event=np.where(storm, -1, rows.index),
        cell=rows.accident_date.astype(str) + rows.report_date.astype(str),
        due=rows.report_date + pd.Timedelta("30D"),
        prior_claims=rng.poisson(0.5, size),
        num_claims=rng.poisson(0.4, size),
        vehicle_count=1 + rng.poisson(0.5, size),
        severity=1 + rng.poisson(3 * np.exp(-delay / delay.mean())),
        claim_code=rng.integers(1, 9, size),
        No=rows.index + 1,
        weight=rng.integers(900, 2000, size),
        count=1,
    )
    for columns in [list(rows), *([*DATES, name] for name in rows.columns[2:])]:
        claims = read_claims(rows[columns])
        assert len(claims) == size
        assert not [note for note in claims.warnings if "repeat" in note]


def test_claimants_of_one_accident_are_claims_if_each_has_a_number():
    rows = payments(book(), "Accident No")
    assert len(read_claims(rows.assign(**{"Claim Number": rows.index}))) == len(rows)


@pytest.mark.parametrize("name", ["germany_covid_hospitalisations", "aids_england_wales"])
def test_public_counts(shared_file, name):
    rows = pd.read_csv(shared_file(f"data/{name}.csv.gz")).rename(columns={"count": "x"})
    with pytest.raises(InputError, match='count="x"'):
        read_claims(rows)
    assert read_claims(rows, count="x").counts.sum() == rows.x.sum()
    assert len(read_claims(rows.loc[rows.index.repeat(rows.x)].drop(columns="x"))) == rows.x.sum()


@pytest.mark.parametrize("seed", range(28))
def test_a_listing_in_any_form_gives_its_claims_or_a_refusal_that_names_the_cause(tmp_path, seed):
    rng = np.random.default_rng(seed)
    claims = book(**BOOKS[rng.choice(["sparse", "dense", "monthly"])], seed=seed)
    claims = claims[claims.report_date < "2025"].assign(
        line=lambda x: rng.choice(["a", "b"], len(x))
    )
    form = ["plain", "counts", "payments", "evaluations"][seed % 4]
    header = str(rng.choice(["claim_id", "File No", "Ref", "k"]))
    if form == "counts":
        header = str(rng.choice(["count", "Claims", "Anzahl"]))
        rows = added_up(claims, header, ["line"])
    elif form == "plain":
        rows = claims.assign(**{header: claims.index})
    else:
        rows = {"payments": payments, "evaluations": evaluations}[form](claims, header)
    for column, day in zip(DATES, ["1970-01-01", "2099-12-31"], strict=True):
        rows = pd.concat([rows, rows[: rng.integers(3)].assign(**{column: pd.Timestamp(day)})])
    rows = rows.sample(frac=1, random_state=seed)[rng.permutation(rows.columns)]
    path = tmp_path / "claims"
    if rng.random() < 0.3:
        rows.to_parquet(path, index=False)
    else:
        written = rng.choice(["%Y-%m-%d", "%d %b %Y", "%Y%m%d"])
        rows.to_csv(path, index=False, sep=str(rng.choice(list(",;\t"))), date_format=str(written))
    try:
        found = read_claims(path)
    except InputError as error:
        option = {"counts": "count", "payments": "claim_id", "evaluations": "claim_id"}[form]
        assert f'{option}="{header}"' in str(error)
        found = read_claims(path, **{option: header})
    counted = found.frame.assign(n=found.counts).groupby([*DATES, "line"]).n.sum()
    assert counted.to_dict() == claims.groupby([*DATES, "line"]).size().to_dict()


def test_a_model_reads_a_new_table_as_it_read_that_of_its_fit():
    rows = book().assign(n=2)
    claims = read_claims(rows, count="n")
    model = ReserveModel(network=None).fit(claims)
    for table in rows, claims.frame:
        assert model.forecast(table).snapshot.reported == 800
