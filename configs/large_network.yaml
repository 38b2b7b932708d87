# For hundreds of thousands of claims with many features, such as codes with thousands of levels.
#
#   microreserve reserve claims.csv --feature postcode --config configs/large_network.yaml
format: 1
network:
  hidden: [64, 32]
  embedding: 8             # the most numbers that stand for one level of a category
  min_count: 50            # rarer levels are pooled
  precision: float32       # of the body; the likelihood stays in float64
  learning_rate: 0.01
  batch_size: 4096
  validation: 0.1
  restarts: 3
  selection: backtest      # keep the start that best predicts the last year's reports
