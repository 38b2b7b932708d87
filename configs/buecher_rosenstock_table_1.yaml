# Table 1 of Buecher and Rosenstock (2022): the network's activation, layers and start, changed one
# at a time, on the baseline scenario.
#
#   microreserve sweep configs/buecher_rosenstock_table_1.yaml --jobs 2 --out table-1
format: 1
simulate:
  scenario: baseline
  claims: 20000
pass_on: []                # the paper's predictor uses no policies
base:
  - paper_network.yaml
  - paper_predictor.yaml
  - command: reserve
    features: [channel, region, car, driver_age, claim_type]
    valuation: 2024-12-31
    counts_only: true
    paths: 1000
variants:
  paper: {}
  relu: {network.activation: relu}
  hidden 10: {network.hidden: [10]}
  hidden 10,5: {network.hidden: [10, 5]}
  hidden 15,10,5: {network.hidden: [15, 10, 5]}
  zero start: {network.warm_start: zero}
  Glorot start: {network.warm_start: glorot}
  cold start: {network.warm_start: cold}
grid:
  seed: [100, 101, 102, 103, 104]
rank_by: truth.rmse        # eq. 20, by accident year and to ultimate
