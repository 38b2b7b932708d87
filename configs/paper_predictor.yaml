# The predictor in Buecher and Rosenstock's simulation study (section 5.2), to lay over
# paper_network.yaml. It is told the true form of the simulated delays.
format: 1
family:
  name: bdegp
  link: softplus
  atoms: 1
  components: 3
  threshold: 1095
  bandwidth: 182.5
intensity: uniform         # eq. 19: accidents are uniform within each period
period: 365
network:                   # one start, stopped early, where the paper takes the best of 100
  restarts: 1
  patience: 8
