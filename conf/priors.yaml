# What the shipped priors of format 3 and earlier do not hold themselves, by the SHA-256 of their description.
# `plateaus` are what training finds in their initial states: the mean and the standard deviation of each.
10dd6f8e9e7d05621ec154b145e5b1f82f101793c992fe1ae28f92c0e1691eed:  # rd2
  training:
    plateaus:
      u0: [[0.5, 0.01], [1.0, 0.01]]
      v0: [[0.004, 0.0058], [0.25, 0.01]]
498cef223f82fd8ea1b4cf69f0251ded05e1bb6158b3dc90483bdd6f41731c49:  # rd3
  training:
    plateaus:
      u0: [[0.6, 0.01], [0.9, 0.0099]]
      v0: [[0.2, 0.01], [0.7, 0.01]]
      z0: [[0.2, 0.01], [0.6998, 0.0101]]
