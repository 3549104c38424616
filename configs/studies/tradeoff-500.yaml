# The paper's two trade-offs between rate and energy efficiency, against power.
title: Rate-efficiency trade-offs, 3 users with 4 antennas, 4 transmit antennas, 20 elements

generator: paper-cell
users: 3
receive_antennas: 4
transmit_antennas: 4
elements: 20
draws: 500

tradeoff: 0.5
blocklength: 256
static_power: 1W
tolerance: 1e-4
max_iterations: 100

sweep:
  power: [-20dBW, -10dBW, 0dBW, 10dBW]
  objective: [global-see, min-see]

schemes:
  No surface: {ris: none}
  Random: {ris: random}
  Optimised (disc): {ris: disc}
  Optimised by mm: {ris: disc, method: mm, max_iterations: 2000}

plots: [value, difference]
