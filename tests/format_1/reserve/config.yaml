format: 1
command: reserve
seed: 0
device: cpu
limits: {}
sheet: null
date_format: null
decimal: null
encoding: null
categorical: []
strict: false
accident: null
report: null
amount: null
policies: ../policies.csv.gz
policy_id: null
since: null
policy_start: null
policy_end: null
policy_limit: null
policy_exposure: null
policy_categorical: []
policy_sheet: null
features:
- channel
- driver_age
level: 0.9
by: []
valuation: null
horizon: null
grain: year
year_end: 12
country: null
limit: null
counts_only: false
no_network: false
family:
  name: bdegp
severity:
  name: tg-lrmoe
  components: 2
network:
  epochs: 3
  fallback: false
  hidden:
  - 4
frequency_network: {}
intensity: fitted
period: 365
claims: ../claims.csv
paths: 1000
