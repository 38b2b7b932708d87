# The nine scenarios of Buecher and Rosenstock (2022), section 5: their global fit, their network
# and our default model. results.csv has Chain Ladder's error too.
#
#   microreserve sweep configs/buecher_rosenstock_scenarios.yaml --jobs 2 --out scenarios
format: 1
simulate:
  claims: 20000
pass_on: []                # the paper's predictor uses no policies
base:
  command: reserve
  features: [channel, region, car, driver_age, claim_type]
  valuation: 2024-12-31
  counts_only: true
  paths: 1000
variants:
  global:                  # with Chain Ladder on all claims
    - paper_predictor.yaml
    - no_network: true
  paper:                   # with Chain Ladder on each type of claim
    - paper_network.yaml
    - paper_predictor.yaml
    - by: [claim_type]
  default: {}
grid:
  simulate.scenario:
    - baseline
    - exposure-drift
    - exposure-shock
    - intensity-drift
    - intensity-shock
    - occurrence-drift
    - occurrence-shock
    - reporting-drift
    - reporting-shock
  seed: [100, 101, 102, 103, 104]
rank_by: truth.rmse        # eq. 20, by accident year and to ultimate
