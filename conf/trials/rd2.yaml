# Written by `python -m benchmarks.trials`. `others` are the next families' losses over the winner's.
traits: {gaussian_inputs: false, two_valued: false}
joint:
  25 exact:
    winner: the network with bridge steps (5 steps)
    cases: 16
    others: {the network with ancestral steps: 1.32, the Gaussian fit: 1.48}
  25 noisy:
    winner: the network with bridge steps (5 steps)
    cases: 16
    others: {the network with ancestral steps: 1.23, the Gaussian fit: 1.36}
  100 exact:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the network with ancestral steps: 1.14, the Gaussian fit: 1.4}
  100 noisy:
    winner: the network with bridge steps (12 steps)
    cases: 16
    others: {the network with ancestral steps: 1.17, the Gaussian fit: 1.45}
  500 exact:
    winner: the network with bridge steps (4 steps)
    cases: 16
    others: {the Gaussian fit: 1.19, the network with ancestral steps: 1.21}
  500 noisy:
    winner: the network with bridge steps (4 steps)
    cases: 16
    others: {the network with ancestral steps: 1.16, the Gaussian fit: 1.39}
