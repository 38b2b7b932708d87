# The network and optimiser of Buecher and Rosenstock (2022), sections 2.3, 3.3 and 5.2.
#
#   microreserve reserve claims.csv --feature line --config configs/paper_network.yaml
#
# It also serves `backtest` and `demo`, and takes much longer than the default network.
format: 1
family:
  name: bdegp
  link: softplus
  # Left open, the next four are chosen from the data. The paper's simulation knows them:
  # atoms: 1
  # components: 3
  # threshold: 1095
  # bandwidth: 182.5
network:
  hidden: [5]
  activation: softplus
  warm_start: scaled-uniform
  learning_rate: 0.05
  betas: [0, 0]            # Adam then steps by the sign of the gradient
  plateau: 2               # epochs without a gain before the step is halved, down to 0.0001
  penalty: 0
  validation: 0.25         # as in section 6.2
  epochs: 2000
  patience: 30             # the paper runs every epoch; by now the step is at its smallest
  restarts: 3              # the paper takes 100
  selection: stability
  fallback: false          # the paper always uses its network
# The paper's predictor (eq. 19) also takes accidents to be uniform within each period:
# intensity: uniform
# period: 365
