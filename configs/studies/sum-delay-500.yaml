# The paper's sum delay against power, with no surface, a random one, and its four sets of coefficients.
title: Sum delay, 2 users with 3 antennas, 4 transmit antennas, 20 elements

generator: paper-cell
users: 2
receive_antennas: 3
transmit_antennas: 4
elements: 20
draws: 500

objective: sum-delay
blocklength: 256
packet_bits: 256

sweep:
  power: [-20dBW, -10dBW, 0dBW, 10dBW]

schemes:
  No surface: {ris: none}
  Random: {ris: random}
  Disc: {ris: disc}
  Unit modulus: {ris: unit-modulus}
  Coupled: {ris: coupled}
  Discrete, 8 phases: {ris: discrete, levels: 8}
  Disc (mm): {ris: disc, method: mm, tolerance: 1e-4}
  Unit modulus (mm): {ris: unit-modulus, method: mm, tolerance: 1e-4}
  Coupled (mm): {ris: coupled, method: mm, tolerance: 1e-4}
  Discrete (mm): {ris: discrete, levels: 8, method: mm, tolerance: 1e-4}

plots:
  value: {log_y: true}
  difference:
