# The shipped sum-delay-ris model: fmplayer-train fit --config sum-delay-ris --out sum-delay-ris.safetensors
seed_everything: 0
model:
  objective: sum-delay
  layers: 0  # A step of the solver costs as much as five moves of the surface, and gains less.
  rounds: 3
  surface_rounds: 8
  width: 12
  learning_rate: 0.001
data:
  generator: paper-cell
  users: 3
  receive_antennas: 2
  transmit_antennas: 6
  elements: 20
  # Each batch takes the size above or one of these, whose last number counts the elements.
  sizes: [[3, 2, 6, 8], [3, 2, 6, 50], [3, 2, 6, 100], [3, 2, 6, 200], [2, 2, 4, 32], [4, 1, 6, 64], [4, 2, 10, 40]]
  power_range: [10mW, 20W]
  train: 96000
  validation: 256
  test: 1024
  batch_size: 8
trainer:
  max_epochs: 1
  val_check_interval: 0.25
