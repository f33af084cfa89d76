# Written by `python -m benchmarks.trials`. `others` are the next families' losses over the winner's.
traits: {gaussian_inputs: true, two_valued: false}
inverse:
  25 exact:
    winner: the network with bridge steps (7 steps)
    cases: 16
    others: {the Gaussian fit: 1.11, Gauss-Newton steps: 1.15}
  25 noisy:
    winner: Gauss-Newton steps
    cases: 16
    others: {the solver and the Gaussian fit: 1.09, the network with bridge steps: 1.12}
  100 exact:
    winner: the solver and the Gaussian fit (10 steps)
    cases: 16
    others: {the network with bridge steps: 1.03, Gauss-Newton steps: 1.04}
  100 noisy:
    winner: the solver and the Gaussian fit (10 steps)
    cases: 16
    others: {Gauss-Newton steps: 1.01, the network with bridge steps: 1.25}
  500 exact:
    winner: the solver and the Gaussian fit (10 steps)
    cases: 4
    others: {Gauss-Newton steps: 1.42, the network with bridge steps: 2.4}
  500 noisy:
    winner: the solver and the Gaussian fit (10 steps)
    cases: 12
    others: {Gauss-Newton steps: 1.07, the network with bridge steps: 1.41}
