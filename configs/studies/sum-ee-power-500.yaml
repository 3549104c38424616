# The paper's sum efficiency as its caption has it: against the power budget.
title: Sum efficiency, 2 users with 5 antennas, 5 transmit antennas, 20 elements, 1 W static power

generator: paper-cell
users: 2
receive_antennas: 5
transmit_antennas: 5
elements: 20
draws: 500

objective: sum-ee
blocklength: 256
static_power: 1W

sweep:
  power: [-30dBW, -20dBW, -10dBW, 0dBW, 10dBW]

schemes:
  No surface: {ris: none}
  Random: {ris: random}
  Optimised (disc): {ris: disc}
  Optimised by mm: {ris: disc, method: mm, tolerance: 1e-4}

plots: [value, difference]
