# Written by `python -m benchmarks.trials`. `others` are the next families' losses over the winner's.
traits: {gaussian_inputs: false, two_valued: true}
forward:
  25 exact:
    winner: the network with bridge steps
    cases: 16
    others: {the network with ancestral steps: 1.08, the Gaussian fit: 1.18}
  25 noisy:
    winner: the network with bridge steps
    cases: 16
    others: {the network with ancestral steps: 1.09, the Gaussian fit: 1.19}
  100 exact:
    winner: the network with bridge steps (5 steps)
    cases: 16
    others: {the Gaussian fit: 1.26, the network with ancestral steps: 1.26}
  100 noisy:
    winner: the network with bridge steps (5 steps)
    cases: 16
    others: {the Gaussian fit: 1.15, the network with ancestral steps: 1.25}
  500 exact:
    winner: the network with bridge steps
    cases: 16
    others: {the network with ancestral steps: 1.1, the Gaussian fit: 1.58}
  500 noisy:
    winner: the network with bridge steps
    cases: 16
    others: {the network with ancestral steps: 1.11, the Gaussian fit: 1.66}
inverse:
  25 exact:
    winner: the solver and the network
    cases: 16
    others: {the network with bridge steps: 1.34, the network with ancestral steps: 1.36}
  25 noisy:
    winner: the solver and the network (4 particles)
    cases: 4
    others: {the network with bridge steps: 1.6, the network with ancestral steps: 1.75}
  100 exact:
    winner: the solver and the network
    cases: 8
    others: {the network with bridge steps: 1.35, the network with ancestral steps: 1.64}
  100 noisy:
    winner: the solver and the network
    cases: 8
    others: {the network with bridge steps: 1.17, the network with ancestral steps: 1.25}
  500 exact:
    winner: the solver and the network
    cases: 4
    others: {the network with ancestral steps: 2.37, the network with bridge steps: 2.39}
  500 noisy:
    winner: the solver and the network
    cases: 4
    others: {the network with ancestral steps: 1.22, the network with bridge steps: 1.24}
