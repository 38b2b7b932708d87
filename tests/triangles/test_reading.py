import numpy as np
import pandas as pd
import pytest

import microreserve as mr

QUARTERS = [f"{year}Q{quarter}" for year in (2023, 2024) for quarter in range(1, 5)][1:]
FORMS = {
    "long": lambda x: x,
    "shuffled": lambda x: x.sample(frac=1, random_state=0),
    "from zero": lambda x: x.assign(development=x["development"] - 1),
    "months": lambda x: x.assign(development=12 * x["development"]),
    "dates": lambda x: x.assign(
        origin=x["origin"].map("{}-01-01".format),
        development=(x["origin"] + x["development"] - 1).map("{}-12-31".format),
    ),
    "quarters": lambda x: x.assign(origin=np.take(QUARTERS, x["origin"] - 2018)),
    "incremental": lambda x: x.assign(
        incremental=x["cumulative"] - x.groupby("origin")["cumulative"].shift(fill_value=0)
    ).drop(columns="cumulative"),
    "wide": lambda x: x.set_index(["origin", "development"])["cumulative"].unstack().reset_index(),
    "zeros ahead": lambda x: FORMS["wide"](x).fillna(0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["german.csv", "book.xlsx"])
def test_each_form_gives_the_same_cells(triangle, tmp_path, form, name):
    frame, path = FORMS[form](triangle.to_frame()), tmp_path / name
    if name == "book.xlsx":
        frame.to_excel(path, index=False, startrow=2)
    else:
        frame.to_csv(path, index=False, sep=";", decimal=",")
    np.testing.assert_allclose(mr.read_triangle(path).cumulative, triangle.cumulative)


def test_a_wide_frame_may_hold_its_origins_in_its_index(triangle):
    for frame in (triangle.to_frame(wide=True), pd.DataFrame(triangle.cumulative)):
        np.testing.assert_array_equal(mr.read_triangle(frame).cumulative, triangle.cumulative)


def test_yearly_origins_with_quarterly_development():
    rows = [(2022 + i, j, 10 * j) for i in range(3) for j in range(1, 13 - 4 * i)]
    triangle = mr.read_triangle(pd.DataFrame(rows, columns=["origin", "development", "cumulative"]))
    assert triangle.development_months == 3
    assert mr.ChainLadder().fit(triangle).predict()["reserve"].tolist() == pytest.approx(
        [0, 40, 80]
    )


def test_a_valuation_cuts_a_square_back(square, triangle):
    whole = mr.Triangle(square, range(2018, 2025)).to_frame()
    cut = mr.read_triangle(whole, valuation="2024-12-31")
    np.testing.assert_array_equal(cut.cumulative, triangle.cumulative)


def test_a_triangle_of_claims():
    accidents = ["2022-03-01", "2022-12-31", "2022-06-01", "2023-01-01", "2023-05-05"]
    reports = ["2022-04-01", "2023-01-01", "2023-12-31", "2023-01-01", "2024-01-01"]
    frame = pd.DataFrame({"accident_date": accidents, "report_date": reports})
    claims = mr.read_claims(frame.assign(amount=[1, 2, 4, 8, 16]))
    paid = mr.Triangle.from_claims(claims, "2023-12-31", amounts=True)
    np.testing.assert_array_equal(paid.cumulative, [[1, 7], [8, np.nan]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: pd.concat([x, x[:1]]), "repeats a cell of origin 2018"),
        (
            lambda x: (
                FORMS["incremental"](x)
                .drop(index=2)
                .reindex(x.index)
                .fillna(x[["origin", "development"]])
            ),
            "Origin 2018, development 3",
        ),
        (lambda x: x.astype(str).replace({str(x["cumulative"][3]): "lost"}), "lost"),
        (lambda x: FORMS["wide"](x.assign(cumulative=100 / x["development"])), "incremental=True"),
    ],
)
def test_what_cannot_be_read_is_named(triangle, change, message):
    with pytest.raises(mr.InputError, match=message):
        mr.read_triangle(change(triangle.to_frame()))


def test_an_option_that_contradicts_the_header_is_refused(triangle):
    with pytest.raises(mr.InputError, match="names its values cumulative"):
        mr.read_triangle(triangle.to_frame(), incremental=True)


def test_incurred_stays_beside_paid(square, triangle, tmp_path):
    whole = mr.Triangle(square, range(2018, 2025), incurred=square + 7).to_frame().assign(line="a")
    cut = mr.read_triangle(whole, incurred="incurred", by="line", valuation="2024-12-31")["a",]
    mr.Mack().fit(cut).save(tmp_path / "model.ckpt")
    kept = mr.load(tmp_path / "model.ckpt").triangle_
    np.testing.assert_array_equal(kept.incurred, triangle.cumulative + 7)
    assert kept.earlier(2).origins == list(range(2018, 2023))
    np.testing.assert_array_equal(kept.earlier(2).incurred, kept.earlier(2).cumulative + 7)
