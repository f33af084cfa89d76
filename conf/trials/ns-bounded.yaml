# Written by `python -m benchmarks.trials`. `others` are the next families' losses over the winner's.
traits: {gaussian_inputs: false, two_valued: false}
forward:
  25 exact:
    winner: the network with ancestral steps (8 of second order)
    cases: 16
    others: {the network with bridge steps: 1.04, the Gaussian fit: 2.65}
  25 noisy:
    winner: the network with ancestral steps (8 of second order)
    cases: 16
    others: {the network with bridge steps: 1.04, the Gaussian fit: 2.74}
  100 exact:
    winner: the network with ancestral steps (8 of second order)
    cases: 8
    others: {the network with bridge steps: 1.31, the Gaussian fit: 3.67}
  100 noisy:
    winner: the network with ancestral steps (8 of second order)
    cases: 12
    others: {the network with bridge steps: 1.26, the Gaussian fit: 3.57}
  500 exact:
    winner: the network with ancestral steps (8 of second order)
    cases: 12
    others: {the network with bridge steps: 1.1, the Gaussian fit: 4.97}
  500 noisy:
    winner: the network with bridge steps (12 steps)
    cases: 16
    others: {the network with ancestral steps: 1.34, the Gaussian fit: 3.99}
inverse:
  25 exact:
    winner: the network with ancestral steps (8 of second order)
    cases: 16
    others: {the network with bridge steps: 1.25, the Gaussian fit: 2.77}
  25 noisy:
    winner: the network with ancestral steps (8 of second order)
    cases: 16
    others: {the network with bridge steps: 1.28, the Gaussian fit: 3.31}
  100 exact:
    winner: the network with ancestral steps (8 of second order)
    cases: 8
    others: {the network with bridge steps: 1.22, the Gaussian fit: 4.1}
  100 noisy:
    winner: the network with ancestral steps (8 of second order)
    cases: 12
    others: {the network with bridge steps: 1.19, the Gaussian fit: 5.88}
  500 exact:
    winner: the network with ancestral steps (8 of second order)
    cases: 4
    others: {the network with bridge steps: 1.25, the Gaussian fit: 4.98}
  500 noisy:
    winner: the network with ancestral steps
    cases: 16
    others: {the network with bridge steps: 1.09, the Gaussian fit: 5.76}
