# Written by `python -m benchmarks.trials`. `others` are the next families' losses over the winner's.
traits: {gaussian_inputs: false, two_valued: false}
forward:
  25 exact:
    winner: the network with bridge steps (5 steps)
    cases: 16
    others: {the network with ancestral steps: 1.1, the Gaussian fit: 2.65}
  25 noisy:
    winner: the network with bridge steps (5 steps)
    cases: 16
    others: {the network with ancestral steps: 1.14, the Gaussian fit: 2.76}
  100 exact:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.08, the Gaussian fit: 3.59}
  100 noisy:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.14, the Gaussian fit: 3.43}
  500 exact:
    winner: the network with ancestral steps (8 of second order)
    cases: 12
    others: {the network with bridge steps: 1.1, the Gaussian fit: 4.97}
  500 noisy:
    winner: the network with bridge steps (12 steps)
    cases: 16
    others: {the network with ancestral steps: 1.11, the Gaussian fit: 3.99}
inverse:
  25 exact:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.11, the Gaussian fit: 2.61}
  25 noisy:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.05, the Gaussian fit: 3.19}
  100 exact:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.12, the Gaussian fit: 3.81}
  100 noisy:
    winner: the network with ancestral steps
    cases: 8
    others: {the network with bridge steps: 1.15, the Gaussian fit: 5.63}
  500 exact:
    winner: the network with ancestral steps (8 of second order)
    cases: 4
    others: {the network with bridge steps: 1.25, the Gaussian fit: 4.98}
  500 noisy:
    winner: the network with ancestral steps
    cases: 16
    others: {the network with bridge steps: 1.08, the Gaussian fit: 5.73}
