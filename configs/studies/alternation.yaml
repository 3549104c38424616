# The paper's own method, run to its stopping rule, in the settings of its figures.
title: The paper's alternation and the accelerated method, 20 elements in the disc

generator: paper-cell
elements: 20
draws: 32

blocklength: 256
static_power: 1W

sweep:
  power: [-20dBW, -10dBW, 0dBW, 10dBW]
  figure:
    2 x 3 x 4: {objective: sum-delay, users: 2, receive_antennas: 3, transmit_antennas: 4}
    2 x 5 x 5: {objective: sum-ee, users: 2, receive_antennas: 5, transmit_antennas: 5}
    3 x 4 x 4: {objective: global-see, users: 3, receive_antennas: 4, transmit_antennas: 4}

schemes:
  No surface: {ris: none}
  Random: {ris: random}
  The paper's (mm): {ris: disc, method: mm, tolerance: 1e-4}
  Accelerated: {ris: disc}

plots: [value, difference]
