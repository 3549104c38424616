# The paper's counts of precoder updates. It names neither its tolerance nor its start, and the counts depend on both.
title: Updates, 5 users with 2 antennas, 2 transmit antennas, 10 W budget, 5 W static power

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
  tolerance: [1e-2, 1e-3, 1e-4]
  init: [random, default]
  objective: [min-ee, global-ee]

schemes:
  Single loop (mm): {method: mm}
  Dinkelbach: {method: dinkelbach}

plots:
  iterations: {log_x: true, log_y: true}
