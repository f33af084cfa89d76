# Written by `python -m benchmarks.trials`. `others` are the next families' losses over the winner's.
traits: {gaussian_inputs: false, two_valued: false}
joint:
  25 exact:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.1, the Gaussian fit: 1.22}
  25 noisy:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.09, the Gaussian fit: 1.44}
  100 exact:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.11, the Gaussian fit: 1.23}
  100 noisy:
    winner: the network with bridge steps (5 steps)
    cases: 16
    others: {the network with ancestral steps: 1.08, the Gaussian fit: 1.74}
  500 exact:
    winner: the network with bridge steps (4 steps)
    cases: 8
    others: {the Gaussian fit: 1.15, the network with ancestral steps: 1.18}
  500 noisy:
    winner: the network with bridge steps (4 steps)
    cases: 16
    others: {the network with ancestral steps: 1.19, the Gaussian fit: 1.92}
