# Table 3 of Tzougas and Karlis (2020): the mixed exponential regressions and their rivals, with
# features on both the mean and the dispersion.
#
#   microreserve sweep configs/tzougas_karlis_families.yaml --jobs 2 --out families
#
# For your own claims: --set simulate=null --set base.table=FILE --set "base.features=[...]"
# --set "base.dispersion_features=[...]"
format: 1
simulate:
  claims: 7000
  amounts: mixed
base:
  command: regress
  target: amount
  features: [car, driver_age, claim_type]
  dispersion_features: [car, driver_age, claim_type]
variants:
  pareto: {family: pareto, fitter: em}
  eig: {family: eig, fitter: em}
  eln: {family: eln, fitter: em}
  egig: {family: egig}     # the paper fits none, and its EM is slow near the Pareto limit
  gamma: {family: gamma}
  inverse-gaussian: {family: inverse-gaussian}
  lognormal: {family: lognormal}
rank_by: aic
