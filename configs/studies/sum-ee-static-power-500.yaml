# The paper's sum efficiency as its text has it: against the static power.
title: Sum efficiency, 2 users with 5 antennas, 5 transmit antennas, 20 elements, 10 W budget

generator: paper-cell
users: 2
receive_antennas: 5
transmit_antennas: 5
elements: 20
draws: 500

objective: sum-ee
blocklength: 256
power: 10W

sweep:
  static_power: [0.5W, 1W, 2W, 5W, 10W]

schemes:
  No surface: {ris: none}
  Random: {ris: random}
  Optimised (disc): {ris: disc}
  Optimised by mm: {ris: disc, method: mm, tolerance: 1e-4}

plots:
  value: {log_x: true, log_y: true}
  difference: {log_x: true}
