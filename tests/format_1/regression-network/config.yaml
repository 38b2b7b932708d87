format: 1
command: regress
seed: 0
device: cpu
limits: {}
sheet: null
date_format: null
decimal: null
encoding: null
categorical: []
strict: false
table: ../claims.csv
target: amount
upper: null
limit: null
censored: null
window_lower: null
window_upper: null
weight: null
exposure: null
whole_days: false
features:
- channel
- driver_age
by: []
level: 0.9
jobs: 1
scheduler: null
family:
  name: tg-lrmoe
  components: 2
dispersion_features: []
shape_features: []
hidden: []
network:
  epochs: 3
  fallback: false
  hidden:
  - 4
select: null
compare: []
held_out: null
bootstrap: 0
bayes: false
draws: null
warmup: null
chains: null
slope_prior: null
