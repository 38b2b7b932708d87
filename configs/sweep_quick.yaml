# Do the features help? Backtests of two lists of features on two simulated portfolios.
#
#   microreserve sweep configs/sweep_quick.yaml --jobs 2 --out sweep
format: 1
simulate:                  # stands in for a file; for your own, put `claims: FILE` under base
  claims: 10000
  years: 5
base:                      # a config of any other command
  command: backtest
  valuations: [2022-12-31, 2023-12-31]
  counts_only: true
  no_variants: true
grid:                      # every combination is run
  features: [[], [channel, claim_type]]
  simulate.scenario: [growth, faster-reporting]
rank_by: rmse              # averaged over the scenarios
