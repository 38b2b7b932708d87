"""Pocuca (2017): clusters with a lognormal feature, against clusters with a Gaussian one.

python experiments/pocuca.py [--quick]

First simulated claims with two known clusters; then French motor claims from $MICRORESERVE_DATA.
Finished parts are kept in experiments/results.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import kept, markdown, public_data, results, with_error

import microreserve as mr

FORMS = {"transformed": ["density"], "untransformed": []}
SETTLEMENTS = [1128.12, 1172.0, 1204.0]


def simulate(rows, seed):
    """Rural and urban claims, apart in a lognormal density, in age and in their regression."""
    random = np.random.default_rng(seed)
    urban = random.random(rows) < 0.4
    density, age = random.lognormal(-1 + 1.8 * urban, 0.7), random.normal(50 - 8 * urban, 11)
    mean = np.exp(np.where(urban, 8.3 - 0.02 * age + 0.03 * density, 6.2 + 0.01 * age))
    amount = random.gamma(3, mean / 3)
    return pd.DataFrame({"density": density, "age": age, "amount": amount, "urban": urban})


def fit(claims, form, **settings):
    model = mr.ClusterWeighted(
        features=["density", "age"], lognormal=FORMS[form], choose_transform=False, **settings
    )
    return model.fit(claims, "amount")


def simulated(rows, most, seed):
    claims, new = simulate(rows, [seed, 0]), simulate(rows, [seed, 1])
    for form in FORMS:
        chosen, two = fit(claims, form, max_components=most), fit(claims, form, components=2)
        agree = np.mean((two.membership(new, given_target=True)["cluster"] == 2) == new["urban"])
        yield {
            "form": form,
            "clusters chosen": chosen.summary()["components"],
            "BIC": chosen.bic_,
            "misplaced by two clusters, %": 100 * min(agree, 1 - agree),
            "held out": chosen.score(new),
        }


def real(rows, most, seed):
    """Two seeded samples, to fit and to score, without the fixed settlements."""
    frame = pd.read_csv(public_data("data/freMTPL2sev_joined.csv.gz"))
    frame = frame[~frame["ClaimAmount"].isin(SETTLEMENTS)].sample(2 * rows, random_state=seed)
    frame = frame.rename(columns={"Density": "density", "DrivAge": "age", "ClaimAmount": "amount"})
    for form in FORMS:
        model = fit(frame[:rows], form, family="lognormal", max_components=most)
        figures = {"clusters chosen": model.summary()["components"], "BIC": model.bic_}
        yield {"form": form, **figures, "held out": model.score(frame[rows:])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", mr.MicroreserveWarning)
    for part, rows, seeds in ((simulated, 1000, 20), (real, 4000, 5)):
        rows, seeds, most = (200, 1, 2) if quick else (rows, seeds, 6)
        paths = [results("pocuca", quick) / f"{part.__name__} {x}.csv" for x in range(seeds)]
        found = pd.concat([kept(x, part, rows, most, seed) for seed, x in enumerate(paths)])
        forms = {
            name: x.drop(columns="form").reset_index(drop=True) for name, x in found.groupby("form")
        }
        forms["difference"] = forms["transformed"] - forms["untransformed"]
        table = {name: x.apply(partial(with_error, places=3)) for name, x in forms.items()}
        markdown(f"{part.__name__}: {seeds} samples of {rows:,} claims", pd.DataFrame(table).T)


if __name__ == "__main__":
    main()
