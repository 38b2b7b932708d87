# The number of experts of Fung, Badescu and Lin (2021), section 4.3: results.csv has the AIC and
# the BIC of each. The amounts depend on the features and on the log of the reporting delay.
#
#   microreserve sweep configs/fung_experts.yaml --jobs 2 --out experts
#
# For your own claims: --set simulate=null --set base.table=FILE --set "base.features=[...]"
format: 1
simulate:
  claims: 10000
  amounts: mixed
base:
  command: regress
  target: amount
  features: [channel, region, car, driver_age, claim_type, log_delay]
  family: tg-lrmoe
  fitter: em
grid:
  family.components: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
rank_by: bic
