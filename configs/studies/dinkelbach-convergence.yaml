# The paper's single loop against the Dinkelbach methods, update by update. It names no start, so both are shown.
title: Convergence, 5 users with 2 antennas, 2 transmit antennas, 10 W budget, 5 W static power

generator: paper-cell
users: 5
receive_antennas: 2
transmit_antennas: 2
draws: 64
chunk: 500  # A job lasts as long as its slowest draw, so with --draws 500 one job is quickest.

power: 10W
static_power: 5W
blocklength: 256

sweep:
  init: [random, default]
  objective: [min-ee, global-ee]

schemes:
  Single loop (mm): {method: mm, tolerance: 1e-4}
  Dinkelbach: {method: dinkelbach, tolerance: 1e-4}
  Accelerated: {method: accelerated}

plots:
  history: {log_x: true}
